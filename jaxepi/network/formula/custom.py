"""Terms of your own."""

import functools
import inspect
import math
import re
from collections.abc import Callable
from dataclasses import dataclass, field

import jax
import numpy as np

from jaxepi.arrays.kinds import Array
from jaxepi.compiling.digests import digest
from jaxepi.freezing import frozen
from jaxepi.jax_internals import ClosedJaxpr
from jaxepi.network.formula import groups
from jaxepi.network.formula.catalogue import BUILDERS, OwnTerm, degree_statistics
from jaxepi.network.formula.parser import Node, bind
from jaxepi.network.formula.terms import OfCounts, PairFunction, Term, sampled_pairs
from jaxepi.network.law import Feature, Reading, Several
from jaxepi.population import Population, labels

_DEGREES = 200
# Code written for release 0.1.0 may define its own terms with these names, which then override the built-in ones.
_REPLACEABLE = ("absdiffby", "esp", "gwesp")


def pair_term(name: str, function: Callable[..., Array], *, bounds: tuple[float, float] | None = None) -> OwnTerm:
    """A term that sums, over ties, a function of attributes of the two people.

    In a formula it takes the attribute, as `absdiff` does: `pair_term("gap", lambda x, y: abs(x - y) > 10)` is written
    `gap("age")`, and its statistic is `gap.age`. For several attributes, the function takes two arguments for each,
    as `lambda age1, age2, m1, m2: (age1 - age2) * (m1 - m2)` does, which is written `gap("age", ~sex == "m")`.

    Args:
        name: what formulas call it.
        function: maps arrays to numbers or booleans, element by element, in `jax.numpy`. It must be symmetric in the
            two people. An attribute of text comes as the number of its level, from 0, and is allowed only in a term
            of several attributes.
        bounds: its least and greatest values. By default they are read from the population, so give them if the
            attribute changes in a run. A value outside them stops the run.

    Examples:
        >>> gap = je.pair_term("gap", lambda x, y: abs(x - y) > 10)
        >>> people = je.Population({"age": [20, 25, 50]})
        >>> je.network_statistics(people, [(0, 1), (1, 2)], 'gap("age")', terms=[gap]).to_dict()
        {'gap.age': 1.0}
    """
    count = max(_required_arguments(function) // 2, 1)
    pinned = _pinned(name, function, 2 * count)
    if bounds is not None and not (np.shape(bounds) == (2,) and -math.inf < bounds[0] <= bounds[1] < math.inf):
        raise ValueError(f"bounds must be two finite numbers, (least, greatest), not {bounds!r}.")

    def build(call: Node, population: Population) -> list[Term]:
        parameters = " ".join(f"attr{place or ''}" for place in range(count))
        given = bind(call, parameters, count)
        read = [_feature(given[each], population, count) for each in parameters.split()]
        attribute, feature = ".".join(each for each, _ in read), Several(tuple(each for _, each in read))
        of_pairs = functools.partial(_interleaved, pinned)
        x, y, complete = sampled_pairs(feature, population)
        values, swapped = (np.asarray(of_pairs(*ends), float) for ends in ((x, y), (y, x)))
        if not np.isfinite(values).all():
            raise call.error(f"Term {name} is not finite for every pair of values of {attribute}.")
        if not np.allclose(values, swapped, rtol=1e-4, atol=1e-6 * np.abs(values).max()):
            raise call.error(f"Ties have no direction, so {name} must give the same for (x, y) as for (y, x).")
        # If the pairs were only sampled, the true range may be a little wider.
        slack = 0.01 * count**3 * np.ptp(values) * (not complete)
        low, high = bounds or (values.min() - slack, values.max() + slack)
        if values.min() < low or values.max() > high:
            raise call.error(
                f"Term {name} runs from {values.min():g} to {values.max():g}, outside its bounds {bounds}."
            )
        return [PairFunction((f"{name}.{attribute}",), feature, of_pairs, (float(low), float(high)))]

    return OwnTerm(name, build, digest(pinned, bounds))


def degree_term(name: str, function: OfCounts) -> OwnTerm:
    """A term that sums, over people, a function of their degree.

    In a formula it may take `by` and `levels`, as `degree` does: `degree_term("busy", lambda d: d > 3)` is written
    `busy` or `busy(by = "sex")`, and its statistics are `busy`, or `busy.sex.f` and `busy.sex.m`.

    Args:
        name: what formulas call it.
        function: maps an array of degrees, as floats, to numbers or booleans, element by element, in `jax.numpy`.

    Examples:
        >>> busy = je.degree_term("busy", lambda d: d >= 3)
        >>> star = [(0, 1), (0, 2), (0, 3)]
        >>> je.network_statistics(je.Population(size=4), star, "busy", terms=[busy]).to_dict()
        {'busy': 1.0}
    """
    function = pinned = _pinned(name, function, 1)
    # A fit must cover degrees up to the function's last jump or kink, which shows in its fourth differences.
    values = np.asarray(function(np.arange(_DEGREES, dtype=float)), float)
    with np.errstate(invalid="ignore"):
        rough = np.abs(np.diff(values, 4)) > 1e-3 * np.abs(values).max(initial=0, where=np.isfinite(values))
    reach = int(np.flatnonzero(rough).max(initial=0)) + 2

    def build(call: Node, population: Population) -> list[Term]:
        return degree_statistics(bind(call, "by levels"), population, [name], [function], reach)

    return OwnTerm(name, build, digest(pinned))


def _required_arguments(function: Callable[..., Array]) -> int:
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return 2
    return sum(each.default is each.empty for each in parameters)


def _feature(node: Node, population: Population, count: int) -> tuple[str, Feature]:
    """An argument of a pair term. It is a number, or may be categorical if the term has several."""
    named = node.right_side or node
    if count > 1 and named.kind in ("text", "name") and named.word in labels(population):
        return named.word, groups.read_groups(node, population).factor
    return groups.read_number(node, population)


def _interleaved(function: Callable[..., Array], x: Reading, y: Reading) -> Array:
    return function(*(1.0 * value for both in zip(x, y, strict=True) for value in both))


@dataclass(frozen=True)
class _Pinned:
    """A user's function as it was when the term was made. Two are equal if their traced code is."""

    name: str
    code: str
    function: Callable[..., Array] = field(compare=False)

    def __call__(self, *arguments: Array) -> Array:
        if digest(_traced(self.function, len(arguments))) != self.code:
            raise ValueError(f"Term {self.name} reads a value that has changed since it was made. Make it again.")
        return self.function(*arguments)


def _traced(function: Callable[..., Array], arguments: int) -> ClosedJaxpr:
    # A new lambda bypasses JAX's cache of traces, which would hide a change in the function's globals.
    return jax.make_jaxpr(lambda *values: function(*values))(*[np.zeros(3, np.float32)] * arguments)


def _pinned(name: str, function: Callable[..., Array], arguments: int) -> _Pinned:
    if not isinstance(name, str) or not re.fullmatch(r"[^\W\d][\w.]*", name):
        raise ValueError(f"A term's name must be a word of letters, digits, _ and ., not {name!r}.")
    if name in (*BUILDERS, "offset") and name not in _REPLACEABLE:
        raise ValueError(f"{name!r} is a built-in term. Choose another name.")
    example = "lambda x, y: abs(x - y) > 10" if arguments > 1 else "lambda d: jnp.maximum(d - 1, 0)"
    advice = f"Term {name} needs a function of whole arrays, element by element, in jax.numpy, such as `{example}`"
    try:
        traced = _traced(function, arguments)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{advice}. Write jnp.where for `if`, and jnp for np or math.") from error
    if [each.shape for each in traced.out_avals] != [(3,)]:
        raise TypeError(f"{advice}. This one does not return one value for each element.")
    return _Pinned(name, digest(traced), frozen(function))
