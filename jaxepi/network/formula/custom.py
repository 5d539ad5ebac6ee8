"""Terms of your own."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from jaxepi.compiling.digests import digest
from jaxepi.freezing import frozen
from jaxepi.network.features import host_numbers
from jaxepi.network.formula import groups
from jaxepi.network.formula.catalogue import BUILDERS, OwnTerm, degree_statistics
from jaxepi.network.formula.parser import Node, bind
from jaxepi.network.formula.terms import PairFunction, Term
from jaxepi.population import Population

_GRID = 1_000
_DEGREES = 200


def pair_term(name: str, function: Callable[[Any, Any], Any], *, bounds: tuple[float, float] | None = None) -> OwnTerm:
    """A term that sums, over ties, a function of a numeric attribute of the two people.

    In a formula it takes the attribute, as `absdiff` does: `pair_term("gap", lambda x, y: abs(x - y) > 10)` is written
    `gap("age")`, and its statistic is `gap.age`.

    Args:
        name: what formulas call it.
        function: maps two arrays to numbers or booleans, element by element, in `jax.numpy`. It must be symmetric.
        bounds: its least and greatest values. By default they are read from the population, so give them if the
            attribute changes in a run. A value outside them stops the run.
    """
    function = pinned = _pinned(name, function, 2)
    if bounds is not None and not (np.shape(bounds) == (2,) and -math.inf < bounds[0] <= bounds[1] < math.inf):
        raise ValueError(f"bounds must be two finite numbers, (least, greatest), not {bounds!r}.")

    def build(call: Node, population: Population) -> list[Term]:
        attribute, number = groups.read_number(bind(call, "attr", 1)["attr"], population)
        distinct = np.unique(host_numbers(number, population))
        grid = distinct[np.linspace(0, len(distinct) - 1, min(len(distinct), _GRID)).round().astype(int)]
        values = np.asarray(function(np.repeat(grid, len(grid)), np.tile(grid, len(grid))), float).reshape(
            len(grid), -1
        )
        if not np.isfinite(values).all():
            raise call.error(f"Term {name} is not finite for every pair of values of {attribute}.")
        if not np.allclose(values, values.T, rtol=1e-4, atol=1e-6 * np.abs(values).max()):
            raise call.error(f"Ties have no direction, so {name} must give the same for (x, y) as for (y, x).")
        # Between the points of the grid, a function may go a little further.
        slack = 0.01 * np.ptp(values) * (len(grid) < len(distinct))
        low, high = bounds or (values.min() - slack, values.max() + slack)
        if values.min() < low or values.max() > high:
            raise call.error(
                f"Term {name} runs from {values.min():g} to {values.max():g}, outside its bounds {bounds}."
            )
        return [PairFunction((f"{name}.{attribute}",), number, function, (float(low), float(high)))]

    return OwnTerm(name, build, digest(pinned, bounds))


def degree_term(name: str, function: Callable[[Any], Any]) -> OwnTerm:
    """A term that sums, over people, a function of their degree.

    In a formula it may take `by` and `levels`, as `degree` does: `degree_term("busy", lambda d: d > 3)` is written
    `busy` or `busy(by = "sex")`, and its statistics are `busy`, or `busy.sex.f` and `busy.sex.m`.

    Args:
        name: what formulas call it.
        function: maps an array of degrees, as floats, to numbers or booleans, element by element, in `jax.numpy`.
    """
    function = pinned = _pinned(name, function, 1)
    # A fit must look at least as far as the function's last jump or kink, which its fourth differences show.
    values = np.asarray(function(np.arange(_DEGREES, dtype=float)), float)
    with np.errstate(invalid="ignore"):
        rough = np.abs(np.diff(values, 4)) > 1e-3 * np.abs(values).max(initial=0, where=np.isfinite(values))
    reach = int(np.flatnonzero(rough).max(initial=0)) + 2

    def build(call: Node, population: Population) -> list[Term]:
        return degree_statistics(bind(call, "by levels"), population, [name], [function], reach)

    return OwnTerm(name, build, digest(pinned))


@dataclass(frozen=True)
class _Pinned:
    """A user's function as it was when the term was made. Two are equal if their traced code is."""

    name: str
    code: str
    function: Callable[..., Any] = field(compare=False)

    def __call__(self, *arguments: Any) -> Any:
        if digest(_traced(self.function, len(arguments))) != self.code:
            raise ValueError(f"Term {self.name} reads a value that has changed since it was made. Make it again.")
        return self.function(*arguments)


def _traced(function: Callable[..., Any], arguments: int) -> Any:
    # JAX would give an earlier trace of the function itself.
    return jax.make_jaxpr(lambda *values: function(*values))(*[np.zeros(3, np.float32)] * arguments)


def _pinned(name: Any, function: Any, arguments: int) -> _Pinned:
    if not isinstance(name, str) or not re.fullmatch(r"[^\W\d][\w.]*", name):
        raise ValueError(f"A term's name must be a word of letters, digits, _ and ., not {name!r}.")
    if name in BUILDERS or name == "offset":
        raise ValueError(f"{name!r} is a built-in term. Choose another name.")
    example = "lambda x, y: abs(x - y) > 10" if arguments == 2 else "lambda d: jnp.maximum(d - 1, 0)"
    advice = f"Term {name} needs a function of whole arrays, element by element, in jax.numpy, such as `{example}`"
    try:
        traced = _traced(function, arguments)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{advice}. Write jnp.where for `if`, and jnp for np or math.") from error
    if [each.shape for each in traced.out_avals] != [(3,)]:
        raise TypeError(f"{advice}. This one does not return one value for each element.")
    return _Pinned(name, digest(traced), frozen(function))
