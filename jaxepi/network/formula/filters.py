"""`F(terms, filter)`: terms of attributes that count only the ties which another term counts."""

import functools
import re
from collections.abc import Callable, Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxepi.network import features
from jaxepi.network.formula import constants
from jaxepi.network.formula.parser import COMPARISONS, Node, bind
from jaxepi.network.formula.terms import Counted, Edges, FilteredCount, PairFunction, Summed, Term, sampled_range
from jaxepi.network.law import Factor, Feature, OfPairs, Reading, Several
from jaxepi.population import Population

_MOST_LEVELS = 1_000


def filtered(call: Node, population: Population, read: Callable[[Node], list[Term]]) -> list[Term]:
    """The terms of a call to `F`. `read` builds the terms inside it."""
    given = bind(call, "formula filter", 2)
    inner, written = (given[name].right_side for name in ("formula", "filter"))
    if inner is None or written is None:
        raise call.error('F takes two formulas, as in F(~nodefactor("sex"), ~nodematch("group")).')

    def of_attributes(node: Node) -> list[Term]:
        if not all(isinstance(term, Edges | Counted | Summed) for term in read(node)) or node.word == "meandeg":
            raise node.error(f"F takes edges and terms of attributes, and {node.text[:60]} is not one.")
        return read(node)

    test, comparison, limit = written, "!=", 0.0
    if (test.kind, test.word) == ("operator", "!"):
        test, comparison = test.operands[0], "=="
    elif test.kind == "operator" and test.word in COMPARISONS:
        test, comparison, limit = test.operands[0], test.word, constants.number(test.operands[1])
    condition, *others = of_attributes(test)
    if others or len(condition.names) != 1:
        raise test.error("The filter of F must have one statistic.")
    passes = functools.partial(_passes, condition, comparison, limit)
    label = "".join(given["filter"].spelled[1:].split())
    made: list[Term] = []
    for term in (term for node in inner.summands for term in of_attributes(node)):
        names = tuple(f"F({label})~{name}" for name in term.names)
        pair = Several((_feature(term), _feature(condition)))
        factors: Any = list(dict.fromkeys(features.single(pair)))
        counts = factors and not any(isinstance(each, Summed) for each in (term, condition))
        if counts and (factor := Factor.crossing(factors)).size <= _MOST_LEVELS:
            digits = dict(zip(factors, np.indices([x.size for x in factors]).reshape(len(factors), -1), strict=True))
            x, y = (features.at(features.gathered(pair, digits.get), end) for end in np.indices((factor.size,) * 2))
            columns = term.columns(x[0], y[0]) if isinstance(term, Counted) else [0]
            kept = np.broadcast_to(passes(x[1], y[1]), (factor.size,) * 2)
            made.append(
                FilteredCount(names, factor, np.array([np.where(kept, each, -1) for each in columns], np.int32))
            )
            continue
        for position, name in enumerate(names):
            # A filter can only set a value to 0, so the bounds include 0. They are doubled in case attributes move
            # beyond their starting range.
            low, high = sampled_range(functools.partial(_adds, term, position), _feature(term), population)
            function = functools.partial(_kept, term, position, passes)
            ordered = any(getattr(each, "ordered", False) for each in (term, condition))
            made.append(PairFunction((name,), pair, function, (2 * min(low, 0), 2 * max(high, 0)), ordered))
    return made


def respelled(name: str, valid: Iterable[str]) -> str:
    """The valid name that differs from `name` only by spaces in the filters of `F`, or else `name` itself.

    Like ergm, jaxepi leaves those spaces out. Version 0.2.0 kept them, and so do its programs and its stored results.
    """

    def bare(text: str) -> str:
        return re.sub(r"F\(.*?\)~", lambda found: "".join(found[0].split()), str(text))

    if "F(" not in str(name) or name in (valid := list(valid)):
        return name
    return next((each for each in valid if bare(each) == bare(name)), name)


def _feature(term: Term) -> Feature:
    return getattr(term, "feature", Several(()))


def _adds(term: Term, position: int, x: Reading, y: Reading) -> Reading:
    """What a tie adds to one of a term's statistics."""
    if isinstance(term, Counted):
        return sum(1.0 * (each == position) for each in term.columns(x, y, np if isinstance(x, np.ndarray) else jnp))
    return term.value(x, y) if isinstance(term, Summed) else 1.0


def _passes(condition: Term, comparison: str, limit: float, x: Reading, y: Reading) -> Reading:
    value = _adds(condition, 0, x, y)
    return getattr(np if isinstance(value, np.ndarray | float) else jnp, features.OPERATIONS[comparison])(value, limit)


def _kept(term: Term, position: int, passes: OfPairs, x: Reading, y: Reading) -> Reading:
    return _adds(term, position, x[0], y[0]) * passes(x[1], y[1])
