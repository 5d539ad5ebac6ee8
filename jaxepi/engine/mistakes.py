"""The mistakes that people make in processes, caught while tracing and explained in the model's own terms."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np
from jax import errors

from jaxepi.processes.context import Context
from jaxepi.processes.state import State

_SCOPE = "in "

# Each entry: the errors, a pattern that their text has, and what to say instead.
_ADVICE: tuple[tuple[Any, str, str], ...] = (
    (
        (errors.TracerBoolConversionError, ValueError),
        "Attempted boolean conversion|truth value of an array",
        "it branches in Python (if, while, and, or, not, in) on a value that is known only as the model runs. "
        "Write jnp.where(condition, a, b), or sim.set(..., where=condition), and combine masks with &, | and ~.",
    ),
    (
        errors.NonConcreteBooleanIndexError,
        "",
        "it indexes with a mask, which would change an array's shape. "
        "Write sim.set(..., where=mask), sim.count(mask), sim.mean(values, mask) or jnp.where(mask, a, b).",
    ),
    (
        errors.TracerArrayConversionError,
        "",
        "it hands a value of the run to NumPy, pandas or a Python list. Use jax.numpy (jnp) instead.",
    ),
    (
        (errors.ConcretizationTypeError, errors.TracerIntegerConversionError),
        "",
        "it needs a Python number (int, float, range, math, a shape) from a value that is known only as the model "
        "runs. Keep it an array: use jax.numpy (jnp), and masks rather than lists of people.",
    ),
    (
        TypeError,
        "State in .* not a valid JAX type|state.State'",
        "it hands the state to JAX. Choose with where=, not cond.",
    ),
    (TypeError, "arrays are immutable", "it assigns into an array. Write sim = sim.set(name=value, where=mask)."),
    (
        TypeError,
        "Indexer must have integer|Only integer scalar arrays",
        "it uses a float as an index or a length. Parameters are floats: index with value.astype(int). "
        "A length has to be a plain number.",
    ),
    (
        TypeError,
        "<class 'str'>|Levels'",
        "it uses levels as numbers. Read them with ==, .isin([...]) or .map({...}), and change them with "
        'sim.set(status="r", where=mask) for each level.',
    ),
)


@contextmanager
def explained(name: str) -> Iterator[None]:
    """Name the process in any error that it raises."""
    try:
        with jax.named_scope(_SCOPE + name.replace("/", "|")):
            yield
    except Exception as error:
        for kinds, pattern, advice in _ADVICE:
            if isinstance(error, kinds) and re.search(pattern, str(error)):
                raise TypeError(f"In {name!r}: {advice}") from error
        if type(error) in (ValueError, TypeError, AttributeError):
            error.args = (f"In {name!r}: {error}",)
        else:
            error.add_note(f"This happened in the process {name!r}.")
        raise


def require_latest(returned: Any, context: Context) -> None:
    """Refuse a process that does not return a state, or that dropped a change which it made."""
    if not isinstance(returned, State):
        raise TypeError(f"it returned {type(returned).__name__}, not a state. End it with `return sim`.")
    if returned._updates != context.updates:
        raise ValueError(
            "a change was made and then dropped. A state never changes, so keep what set, record, add and remove "
            "return: sim = sim.set(...)."
        )


def require_repeatable(first: Any, second: Any) -> None:
    """Refuse a model whose two traces hold different constants: it draws or counts in Python, just once."""

    def constants(traced: Any) -> list[bytes]:
        literals = [each.val for equation in traced.eqns for each in equation.invars if hasattr(each, "val")]
        return [np.asarray(value).tobytes() for value in (*traced.consts, *literals)]

    if constants(first) != constants(second):
        raise ValueError(
            "A process uses numpy.random, random, or some other Python value that changes. It would be read once, and "
            "be the same in every step and replicate. Draw with sim.chance, sim.uniform, sim.normal, sim.choice or "
            "sim.key, and keep counts in variables."
        )


def refuse_silent_slips(jaxpr: Any, spare: int | None, scope: str = "") -> None:
    """Refuse code that runs, but cannot mean what it says. `spare` is the length of arrays that have spare slots."""
    were_masks = set()
    for equation in jaxpr.eqns:
        names = [part for part in str(equation.source_info.name_stack).split("/") if part.startswith(_SCOPE)]
        inside, operation = names[0].removeprefix(_SCOPE) if names else scope, equation.primitive.name
        if operation.startswith("reduce_") and equation.invars[0].aval.shape == (spare,):
            raise ValueError(
                f"In {inside!r}: it sums, averages or otherwise reduces a whole array of people. People arrive or "
                "leave in this model, so arrays have spare elements: use sim.count(mask), sim.sum(x) or sim.mean(x)."
            )
        if operation == "convert_element_type" and _kinds(equation) == ("b", "i"):
            were_masks.add(id(equation.outvars[0]))
        if operation in ("and", "or") and any(id(operand) in were_masks for operand in equation.invars):
            raise TypeError(
                f"In {inside!r}: it joins a mask and numbers with & or |. These bind more tightly than comparisons, "
                'so use brackets: mask & (sim["age"] > 5).'
            )
        if operation == "jit":
            refuse_silent_slips(equation.params["jaxpr"], spare, inside)


def _kinds(equation: Any) -> tuple[str, ...]:
    return tuple(each.aval.dtype.kind for each in (*equation.invars, *equation.outvars))
