"""Stopping a run in which a user's code overflows a whole number, or reads past the end of an array.

JAX would wrap the number round, or give the array's last element. Either is harmless where the value is not used, as in
the branch of a `where` that is not taken. So each such fault is followed through its process, and counts only if it
reaches what the process gives.
"""

import functools
import operator
from collections.abc import Callable, Collection

import jax
import jax.numpy as jnp
import numpy as np

from jaxepi.arrays.faults import STAGE, Faults
from jaxepi.arrays.kinds import PyTree
from jaxepi.engine.tracing_errors import is_own, process_of
from jaxepi.jax_internals import Jaxpr, JaxprEqn, Literal, Var, jaxpr_as_fun, part_of, scopes_of, type_of
from jaxepi.processes.world import Inputs, World

_OVERFLOW = (
    "a {} of whole numbers is beyond two billion. Make one of them a float first, as in "
    "sim.count(mask).astype(float), or declare the variable or attribute with 0.0."
)
_PAST_THE_END = (
    "an index is past the end of an array. Make the array longer, or say what holds beyond it, as in "
    "values[jnp.minimum(index, len(values) - 1)]."
)
_GROWING = ("add", "mul", "pow", "integer_pow", "square", "reduce_sum", "reduce_prod", "cumsum", "cumprod")
_SUMS = ("count", "counts", "total", "grouped")
# Adding so little at each step would take millions of steps to overflow.
_SMALL = 1000

_Wrong = dict[str, jax.Array]
"""By message, which elements of an array are wrong; or whether all are."""


def risky(jaxpr: Jaxpr, slots: Collection[int]) -> list[JaxprEqn]:
    """The equations of users' code that could go wrong. `slots` are the lengths of arrays of people and ties."""
    found, small = [], set[Var]()
    for equation in jaxpr.eqns:
        if not equation.invars:
            continue
        name, first = equation.primitive.name, equation.invars[0]
        if name == "convert_element_type" and type_of(first).dtype == bool:
            small.add(equation.outvars[0])
        if name in _GROWING:
            limit, is_whole = _SMALL if name == "add" else 1, type_of(equation.outvars[0]).dtype == np.int32
            numbers = [int(np.abs(x.val).max()) for x in equation.invars if isinstance(x, Literal) and is_whole]
            # JAX adds an array's length to each index that may be negative.
            bounded = any(number <= limit or (name == "add" and number in slots) for number in numbers)
            at_risk = is_whole and not bounded and small.isdisjoint(x for x in equation.invars if isinstance(x, Var))
        else:
            # An index into an array of people or ties comes from the package, and one with a `mode` says what it means.
            reads = name == "dynamic_slice" or str(equation.params.get("mode")).endswith("PROMISE_IN_BOUNDS")
            at_risk = reads and name in ("gather", "dynamic_slice") and not set(slots) & set(type_of(first).shape)
        if at_risk and process_of(equation) and not is_own(equation):
            found.append(equation)
    return found


def guarded(step: Callable[[World, Inputs], PyTree]) -> Callable[[World, Inputs], PyTree]:
    """The same step, with a fault for each such equation."""

    def checked(before: World, inputs: Inputs) -> PyTree:
        closed, result = jax.make_jaxpr(step, return_shape=True)(before, inputs)
        jaxpr, faults = closed.jaxpr, Faults()
        slots = {len(before.active), *(len(x.a) for x in before.ties.values())}
        slots |= {len(x.a) + len(before.ties[name].a) for name, x in before.past.items()}
        sources = set(map(id, risky(jaxpr, slots)))
        path, leaving = _followed(jaxpr, sources)
        operands = [atom for equation in path for atom in equation.invars]
        constants = dict(zip(jaxpr.constvars, closed.consts, strict=True))
        longer = part_of(jaxpr, jaxpr.eqns, constants, jaxpr.invars, [*jaxpr.outvars, *operands])
        values = jaxpr_as_fun(longer)(*jax.tree.leaves((before, inputs)))
        world, seen, signals = jax.tree.unflatten(jax.tree.structure(result), values[: len(jaxpr.outvars)])
        given, wrong = iter(values[len(jaxpr.outvars) :]), dict[Var, _Wrong]()

        def anywhere(mask: jax.Array) -> jax.Array:
            return (mask & (before.active | world.active) if mask.shape == world.active.shape else mask).any()

        for equation in path:
            taken = [jnp.asarray(next(given)) for _ in equation.invars]
            found = _passed_on(
                equation, taken, [{} if isinstance(x, Literal) else wrong.get(x, {}) for x in equation.invars], anywhere
            )
            if id(equation) in sources:
                message, mask = _fault(equation, taken)
                found[message] = found.get(message, False) | mask
            wrong |= dict.fromkeys(equation.outvars, found)
            for message, mask in found.items() if leaving.intersection(equation.outvars) else ():
                faults.refuse(f"In {process_of(equation)!r}: {message}", anywhere(mask))
        return world, seen, faults.signals() + signals

    return checked


def _followed(jaxpr: Jaxpr, sources: set[int]) -> tuple[list[JaxprEqn], set[Var]]:
    """The equations that a fault can reach within its process, and the values by which it can leave."""
    path, process, leaving = [], dict[Var, str](), {x for x in jaxpr.outvars if isinstance(x, Var)}
    for equation in jaxpr.eqns:
        read = [x for x in equation.invars if isinstance(x, Var) and x in process]
        if read or id(equation) in sources:
            own = process_of(equation)
            leaving.update(x for x in read if process[x] != own)
            if id(equation) in sources or any(process[x] == own for x in read):
                path.append(equation)
                process |= dict.fromkeys(equation.outvars, own)
    return path, leaving


def _fault(equation: JaxprEqn, operands: list[jax.Array]) -> tuple[str, jax.Array]:
    """The message for an equation that could go wrong, and where it did."""
    name, params, shape = equation.primitive.name, equation.params, np.array(operands[0].shape)
    if name in _GROWING:
        exact = equation.primitive.bind(*(x.astype(jnp.float32) for x in operands), **params)
        return _OVERFLOW.format("sum" if name == "add" or "sum" in name else "product"), jnp.abs(exact) > 2.0**31
    last = shape - params["slice_sizes"]
    if name == "gather":
        first, last = operands[1], last[list(params["dimension_numbers"].start_index_map)]
    else:
        first = jnp.stack(operands[1:])
    mask = ((first < 0) | (first > last)).any(-1)
    return _PAST_THE_END, mask if mask.shape == type_of(equation.outvars[0]).shape else mask.any()


def _passed_on(
    equation: JaxprEqn, operands: list[jax.Array], wrong: list[_Wrong], anywhere: Callable[[jax.Array], jax.Array]
) -> _Wrong:
    """What is wrong in an equation's results because of its operands."""
    name = equation.params.get("name", "") if equation.primitive.name == "jit" else equation.primitive.name
    shape, found = type_of(equation.outvars[0]).shape if equation.outvars else (), dict[str, list[jax.Array]]()
    # A transmission works out its multipliers for everybody, and uses them for a few.
    unsure = name == "_where" and is_own(equation) and any(x.startswith(STAGE) for x in scopes_of(equation))
    for place, (message, mask) in ((place, x) for place, each in enumerate(wrong) for x in each.items()):
        if mask.ndim and (name in _SUMS or name.startswith("reduce_")):
            mask = anywhere(mask)
        elif mask.ndim and (unsure or name in ("while", "cond") or mask.size != np.prod(shape)):
            continue
        mask = mask.reshape(shape) if mask.ndim else mask
        if name in ("_where", "select_n") and place:
            mask &= operands[0] == (place == 1 if name == "_where" else place - 1)
        elif name in ("and", "mul") and not wrong[1 - place]:
            mask &= operands[1 - place] != 0
        found.setdefault(message, []).append(mask)
    return {message: functools.reduce(operator.or_, masks) for message, masks in found.items()}
