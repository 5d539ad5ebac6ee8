"""Mistakes in processes that would run without an error and give wrong results, found by analysing the jaxpr.

Arrays of ties are padded with spare slots, and so are arrays of people if people come and go. The analysis tracks which
arrays are padded, and propagates the value of their padding where that is known. A sum over such an array is right only
if the padding is zero.
"""

import math
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxepi import arrays
from jaxepi.engine.tracing_errors import process_of
from jaxepi.jax_internals import Jaxpr, JaxprEqn, Literal, Var, inner_jaxprs, origin_of, scopes_of, type_of
from jaxepi.processes.world import DRAW, PRESENT, World

_SLOTTED = "an array of people or ties"
_ADVICE_ON_PEOPLE = (
    "people. People arrive or leave in this model, so arrays have spare elements: use sim.count(mask), sim.sum(x) or "
    "sim.mean(x), or leave the spare ones out with jnp.where(sim.is_in(...), x, 0)."
)
_ADVICE_ON_TIES = "ties, which has spare elements. Use ties.count(mask), ties.sum(x) or ties.mean(x)."
_OWN_FUNCTIONS = str(Path(arrays.__file__).parent)
_SAME = ("convert_element_type", "broadcast_in_dim", "reshape", "squeeze", "transpose", "copy", "stop_gradient")
_FOLDED: dict[str, Callable[..., Any]] = {
    "and": np.logical_and,
    "or": np.logical_or,
    "not": np.logical_not,
    "neg": np.negative,
    "abs": np.abs,
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "max": np.maximum,
    "min": np.minimum,
    "eq": np.equal,
    "ne": np.not_equal,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "square": np.square,
    "sqrt": np.sqrt,
}
# For each operation that mixes the elements along an axis, whether padding of a given value leaves the result right.
_HARMLESS: dict[str, Callable[[float], bool]] = {
    **dict.fromkeys(("reduce_sum", "reduce_or", "reduce_xor", "cumsum"), lambda x: x == 0),
    **dict.fromkeys(("reduce_prod", "reduce_and", "cumprod"), lambda x: x == 1),
    **dict.fromkeys(("reduce_max", "argmax", "cummax", "top_k", "approx_top_k"), lambda x: x <= 0),
    **dict.fromkeys(("reduce_min", "argmin", "cummin"), lambda x: x > 0),
    "cumlogsumexp": lambda x: x == -np.inf,
    "sort": lambda x: True,
}
_SCATTERS = {
    "scatter-add": "reduce_sum",
    "scatter-mul": "reduce_prod",
    "scatter-max": "reduce_max",
    "scatter-min": "reduce_min",
}


class _Known(NamedTuple):
    """What the analysis knows of an array: whether it is padded, its value, and whether it is a sum of a padded one.

    `value` is that of the padding if there is any, or else that of a constant. It is None if it is unknown.
    An array that `is_order` comes from a sort, so that indexing with it moves the padding and keeps its value.
    """

    slotted: bool = False
    value: Any = None
    is_sum: bool = False
    is_order: bool = False


def marked(world: World) -> World:
    """The same world, with its arrays of people and ties marked for `refuse_mistakes`."""
    with jax.named_scope(_SLOTTED):
        ids, columns, ties = jax.lax.optimization_barrier((world.ids, world.columns, world.ties))
    with jax.named_scope(PRESENT):
        return world._replace(active=jax.lax.optimization_barrier(world.active), ids=ids, columns=columns, ties=ties)


def refuse_mistakes(jaxpr: Jaxpr, people: int | None, ties: Iterable[int]) -> None:
    """Refuse such mistakes in a model's jaxpr.

    Padded arrays are recognised by their lengths: `ties` for each layer's, and `people` unless that is None.
    """
    _Analysis(dict.fromkeys(ties, _ADVICE_ON_TIES) | ({people: _ADVICE_ON_PEOPLE} if people else {})).read(
        jaxpr, [], "", looping=False
    )


class _Analysis:
    """An abstract interpreter of jaxprs. `advice` has the message for each length of padded array."""

    def __init__(self, advice: dict[int, str]) -> None:
        self._advice, self._draws = advice, set[int]()

    def read(self, jaxpr: Jaxpr, given: list[_Known], outer: str, *, looping: bool) -> list[_Known]:
        known, were_masks = dict(zip(jaxpr.invars[::-1], given[::-1], strict=False)), set()

        def of(atom: Var | Literal) -> _Known:
            if isinstance(atom, Literal):
                return _Known(value=None if np.ndim(atom.val) else float(np.asarray(atom.val)))
            return known.get(atom, _Known())

        for equation in jaxpr.eqns:
            scopes, operation = scopes_of(equation), equation.primitive.name
            inside = process_of(equation) or outer
            operands = [of(atom) for atom in equation.invars]
            if DRAW in scopes:
                if looping or "vmap" in scopes or id(equation) in self._draws:
                    raise ValueError(
                        f"In {inside!r}: it draws inside a JAX loop, vmap or jit, where every turn would get the same "
                        "numbers. Use a Python loop, or take sim.key() outside and split it with jax.random."
                    )
                self._draws.add(id(equation))
            if operation == "convert_element_type" and _kinds(equation) == ("b", "i"):
                were_masks.add(id(equation.outvars[0]))
            if operation in ("and", "or") and any(id(operand) in were_masks for operand in equation.invars):
                raise TypeError(
                    f"In {inside!r}: it joins a mask and numbers with & or |. These bind more tightly than "
                    'comparisons, so use brackets: mask & (sim["age"] > 5).'
                )
            for length, advice in self._advice.items():
                if _counts_spare_slots(equation, operands, length):
                    raise ValueError(f"In {inside!r}: it sums, sorts or otherwise reduces a whole array of {advice}")
                if _draws_by_capacity(equation, length):
                    raise ValueError(
                        f"In {inside!r}: it draws several numbers for each from one key, which would make them depend "
                        "on the capacity for spare elements. Put the axis of people or ties first, and transpose after."
                    )
            results = self._results(equation, operands, inside, looping or operation in ("while", "scan"))
            for variable, result in zip(equation.outvars, results, strict=True):
                fits = not self._advice.keys().isdisjoint(getattr(type_of(variable), "shape", ()))
                if fits and ({PRESENT, DRAW, _SLOTTED} & set(scopes) or operation == "random_bits"):
                    result = _Known(True, 0 if PRESENT in scopes else None)
                known[variable] = result if fits or not result.slotted else _Known(is_sum=operation == "reduce_sum")
        return [of(atom) for atom in jaxpr.outvars]

    def _results(self, equation: JaxprEqn, operands: list[_Known], inside: str, looping: bool) -> list[_Known]:
        operation, values = equation.primitive.name, [each.value for each in operands]
        slotted = any(each.slotted for each in operands) and not operation.startswith("scatter")
        bodies = [body for body in inner_jaxprs(equation) if _OWN_FUNCTIONS not in origin_of(body)]
        returned = [self.read(body, operands, inside, looping=looping) for body in bodies]
        if returned := [each for each in returned if len(each) == len(equation.outvars)]:
            return [x[0] if len(set(x)) == 1 else _Known(slotted) for x in zip(*returned, strict=True)]
        if operation == "optimization_barrier" or operation in _SAME:
            return operands[: len(equation.outvars)]
        if operation == "gather" and operands[1].is_order:
            return [_Known(slotted, values[0] if operands[0].slotted else None)]
        is_order = operation == "sort" or (operation in ("select_n", "add") and any(x.is_order for x in operands))
        value: Any = None
        if (operation in ("and", "mul") and 0 in values) or (operation in ("div", "integer_pow") and values[0] == 0):
            value = 0
        elif operation == "select_n" and values[0] is not None:
            value = values[1 + int(values[0])]
        elif operation in _FOLDED and None not in values:
            with np.errstate(all="ignore"):
                value = float(_FOLDED[operation](*values))
        return [_Known(slotted, value, is_order=is_order)] * len(equation.outvars)


def _counts_spare_slots(equation: JaxprEqn, operands: list[_Known], length: int) -> bool:
    operation, params = equation.primitive.name, equation.params
    if operation == "div":  # A mean traces as a sum divided by the padded length.
        return operands[0].is_sum and operands[1].value == length
    if not any(
        each.slotted and length in type_of(atom).shape for each, atom in zip(operands, equation.invars, strict=True)
    ):
        return False
    shape, value = type_of(equation.invars[0]).shape, operands[0].value
    if operation in _HARMLESS:
        axes = params.get("axes", [params.get("axis", params.get("dimension", -1))])
        over_slots = any(shape[axis] == length for axis in axes)
        return over_slots and (value is None or not _HARMLESS[operation](value))
    if operation == "dot_general":
        over_slots = any(shape[axis] == length for axis in params["dimension_numbers"][0][0])
        return over_slots and all(each.value != 0 for each in operands)
    if operation in _SCATTERS:
        harmless, written = _HARMLESS[_SCATTERS[operation]], operands[2].value
        return operands[1].slotted and operands[1].value is None and (written is None or not harmless(written))
    return params.get("name") in ("median", "quantile", "percentile")


def _draws_by_capacity(equation: JaxprEqn, length: int) -> bool:
    """JAX numbers the draws from a key in order, so any after the first row depend on how long the rows are."""
    if not any(jax.dtypes.issubdtype(type_of(each).dtype, jax.dtypes.prng_key) for each in equation.invars):
        return False
    shapes = [getattr(type_of(each), "shape", ()) for each in equation.outvars]
    return any(size == length and math.prod(shape[:axis]) > 1 for shape in shapes for axis, size in enumerate(shape))


def _kinds(equation: JaxprEqn) -> tuple[str, ...]:
    return tuple(type_of(each).dtype.kind for each in (*equation.invars, *equation.outvars))
