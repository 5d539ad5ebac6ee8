"""The mistakes that people make in processes, caught while tracing and explained in the model's own terms."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import jax
from jax import errors

from jaxepi.jax_internals import Jaxpr, JaxprEqn, origin_of, scopes_of
from jaxepi.processes.context import StepContext
from jaxepi.processes.state import State, context_of

_SCOPE = "in "
_PACKAGE = f"{Path(__file__).parents[1]}{os.sep}"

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


def process_of(equation: JaxprEqn) -> str:
    """The name of the process that an equation was traced in, as given to `explained`; or "" if there is none."""
    return next((name.removeprefix(_SCOPE) for name in scopes_of(equation) if name.startswith(_SCOPE)), "")


def is_own(traced: Jaxpr | JaxprEqn) -> bool:
    """Whether a function or an equation was written in this package."""
    return _PACKAGE in origin_of(traced)


def require_latest(returned: object, before: StepContext) -> None:
    """Refuse a process that does not return a state, or that dropped a change which it made."""
    if not isinstance(returned, State):
        raise TypeError(f"it returned {type(returned).__name__}, not a state. End it with `return sim`.")
    if context_of(returned).call.updates != before.call.log.updates:
        raise ValueError(
            "a change was made and then dropped. A state never changes, so keep what set, record, add and remove "
            "return: sim = sim.set(...)."
        )
