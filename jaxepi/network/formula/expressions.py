"""The expressions that follow `~` in a term, such as `age < 30` or `sqrt(age) * (sex == "m")`."""

import functools
from typing import Any

import numpy as np

from jaxepi import checks
from jaxepi.network import features
from jaxepi.network.formula import constants
from jaxepi.network.formula.parser import COMPARISONS, Node, bind
from jaxepi.network.law import Expression, Number
from jaxepi.population import Population, complete, labels

_LOGICAL = (*COMPARISONS, "&", "|", "!", "among")
_PARAMETERS = {"pmin": "x y", "pmax": "x y", "ifelse": "test yes no"}
_PLAIN = ("I", "as.numeric")
_MOST_LISTED = 50


def read_expression(node: Node, population: Population) -> str | Expression:
    """The name of a numeric attribute, or an `Expression`, of which everybody has a finite value."""
    read = _read(node, population)
    if not features.attributes(read):
        raise node.error("This expression reads no attribute.")
    if not np.isfinite(values := features.host_numbers(Number(read), population)).all():
        row = int(np.isfinite(values).argmin())
        theirs = ", ".join(f"{name} = {population[name][row]}" for name in features.attributes(read))
        raise node.error(f"Cannot take {node.text[:60]} of somebody with {theirs}: it is not finite.")
    return read


def is_logical(read: str | float | Expression) -> bool:
    """Whether an expression is true or false."""
    return isinstance(read, Expression) and read.operator in _LOGICAL


def numeric(node: Node, population: Population, name: str) -> str:
    """The name of an attribute, if it holds numbers."""
    _require_complete(node, population, name)
    if _is_text(name, population):
        raise node.error(f"Attribute {name!r} is categorical, and this term needs numbers.")
    return name


def _read(node: Node, population: Population) -> Any:
    if node.kind == "name" and node.word not in ("TRUE", "FALSE"):
        return numeric(node, population, node.word)
    if node.kind not in ("call", "operator"):
        return constants.number(node)
    if node.kind == "call" and node.word in _PLAIN:
        inner = _read(bind(node, "x", 1)["x"], population)
        return Expression("*", (inner, 1.0)) if node.word != "I" and is_logical(inner) else inner
    if node.word == "%in%" or (node.word in ("==", "!=") and any(each.kind == "text" for each in node.operands)):
        value, listed = sorted(node.operands, key=lambda each: each.kind == "text")
        found = _among(value, listed, population)
        return Expression("!", (found,)) if node.word == "!=" else found
    if node.word not in features.OPERATIONS:
        known = ", ".join(name for name in (*features.OPERATIONS, *_PLAIN) if name[0].isalpha())
        raise node.error(
            f"Cannot read {node.text[:60]}. Expressions have arithmetic, comparisons, &, |, !, %in%, {known}. "
            "Add anything else as an attribute, with population.assign."
        )
    operands = node.operands
    if node.kind == "call":
        names = _PARAMETERS.get(node.word, "x")
        operands = [bind(node, names, len(names.split()))[name] for name in names.split()]
    read = tuple(_read(each, population) for each in operands)
    return Expression(node.word, (0.0, *read) if node.word in ("+", "-") and len(read) == 1 else read)


def _among(node: Node, listed: Node, population: Population) -> Expression:
    """Whether a value is one of some constants."""
    values = constants.constant(listed).ravel().tolist()
    if node.kind == "name" and _is_text(node.word, population):
        _require_complete(node, population, node.word)
        for value in values:
            if value not in labels(population)[node.word]:
                raise listed.error(checks.unknown(f"level of {node.word}", value, labels(population)[node.word]))
        return Expression("among", (node.word, tuple(values)))
    if not 0 < len(values) <= _MOST_LISTED:
        raise listed.error(f"%in% takes from 1 to {_MOST_LISTED} numbers. For a range, compare with its ends.")
    read = _read(node, population)
    matches = [Expression("==", (read, value)) for value in constants.numbers(listed).ravel().tolist()]
    return functools.reduce(lambda x, y: Expression("|", (x, y)), matches)


def _is_text(name: str, population: Population) -> bool:
    return any(isinstance(level, str) for level in labels(population).get(name, ()))


def _require_complete(node: Node, population: Population, name: str) -> None:
    try:
        complete(population, name)
    except ValueError as error:
        raise node.error(str(error)) from None
