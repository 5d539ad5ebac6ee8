"""The mistakes that people make in processes, caught while tracing and explained in the model's own terms."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np
from jax import errors

from jaxepi.processes.context import Context
from jaxepi.processes.state import State

_SCOPE = "in "

_ADVICE = (
    (
        errors.TracerBoolConversionError,
        "it branches in Python (if, while, and, or, not) on a value that is known only as the model runs. "
        "Write jnp.where(condition, a, b), or sim.set(..., where=condition), and combine masks with &, | and ~.",
    ),
    (
        errors.NonConcreteBooleanIndexError,
        "it indexes with a mask, which would change an array's shape. "
        "Write sim.set(..., where=mask), sim.count(mask), sim.mean(values, mask) or jnp.where(mask, a, b).",
    ),
    (
        errors.TracerArrayConversionError,
        "it hands a value of the run to NumPy, pandas or a Python list. Use jax.numpy (jnp) instead.",
    ),
    (
        (errors.ConcretizationTypeError, errors.TracerIntegerConversionError),
        "it needs a Python number (int, float, range, math, a shape) from a value that is known only as the model "
        "runs. Keep it an array: use jax.numpy (jnp), and masks rather than lists of people.",
    ),
)


@contextmanager
def explained(name: str) -> Iterator[None]:
    """Name the process in any error that it raises."""
    try:
        with jax.named_scope(_SCOPE + name.replace("/", "|")):
            yield
    except Exception as error:
        for kind, advice in _ADVICE:
            if isinstance(error, kind):
                raise TypeError(f"In {name!r}: {advice}") from error
        for plain in (ValueError, TypeError, AttributeError):
            if type(error) is plain:
                raise plain(f"In {name!r}: {error}").with_traceback(error.__traceback__) from None
        error.add_note(f"This happened in the process {name!r}.")
        raise


def require_latest(returned: Any, context: Context) -> None:
    """Refuse a process that does not return a state, or that dropped a change which it made."""
    if callable(returned):
        raise TypeError("it returned a function. Call built-in processes, as in resimulate(), where you list them.")
    if not isinstance(returned, State):
        raise TypeError(
            f"it returned {type(returned).__name__}. A process ends with `return sim` or `return sim.set(...)`."
        )
    if returned._updates != context.updates:
        raise ValueError(
            "a change was made and then dropped. A state never changes, so keep what set, record, add and remove "
            "return: sim = sim.set(...)."
        )


@contextmanager
def no_numpy_draws() -> Iterator[None]:
    """Refuse processes that use NumPy's global generator: the draw would be made once, and frozen into every step."""
    before = np.random.get_state(legacy=False)["state"]
    yield
    after = np.random.get_state(legacy=False)["state"]
    if before["pos"] != after["pos"] or not np.array_equal(before["key"], after["key"]):
        raise ValueError(
            "A process draws from numpy.random, which would give the same numbers in every step and replicate. "
            "Use sim.chance, sim.uniform, sim.normal, sim.choice or sim.key."
        )


def refuse_whole_array_reductions(jaxpr: Any, capacity: int, scope: str = "") -> None:
    """Refuse `x.mean()` and its kin over people where there are spare slots, which they would count."""
    for equation in jaxpr.eqns:
        names = [part for part in str(equation.source_info.name_stack).split("/") if part.startswith(_SCOPE)]
        inside = names[0].removeprefix(_SCOPE) if names else scope
        if equation.primitive.name.startswith("reduce_") and equation.invars[0].aval.shape == (capacity,):
            raise ValueError(
                f"In {inside!r}: it sums, averages or otherwise reduces a whole array of people. People arrive or "
                "leave in this model, so arrays have spare elements: use sim.count(mask), sim.sum(x) or sim.mean(x)."
            )
        if equation.primitive.name == "jit":
            refuse_whole_array_reductions(equation.params["jaxpr"], capacity, inside)
