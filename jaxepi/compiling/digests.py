"""Digests of data and of traced code, which are the same in any process."""

import dataclasses
import hashlib
import re
import weakref
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np
from jax.extend import core

# For these primitives, only the parameter that holds the body is hashed. The others are transformation rules or
# shardings, which do not change a result.
_BODIES = {
    "jit": "jaxpr",
    "custom_vmap_call": "call",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
}
_KNOWN: "weakref.WeakKeyDictionary[Any, str]" = weakref.WeakKeyDictionary()


def digest(*values: Any) -> str:
    """A hash of arrays, containers, dataclasses (static fields included) and jaxprs. A function counts as its name."""
    return _hashed(_text(values).encode())


def inner_jaxprs(equation: Any) -> list[Any]:
    """The jaxprs that an equation calls."""
    values = [each for value in equation.params.values() for each in (value if isinstance(value, tuple) else [value])]
    return [getattr(value, "jaxpr", value) for value in values if isinstance(value, core.Jaxpr | core.ClosedJaxpr)]


def calls_python(jaxpr: Any) -> bool:
    """Whether traced code calls back to Python. No digest tells two such callbacks apart."""
    return bool(jaxpr.effects) or any("callback" in equation.primitive.name for equation in equations(jaxpr))


def equations(jaxpr: Any) -> Iterator[Any]:
    """The equations of a jaxpr, and of each that it calls."""
    waiting, seen = [jaxpr], {id(jaxpr)}
    while waiting:
        for equation in waiting.pop().eqns:
            yield equation
            waiting += (inner := [each for each in inner_jaxprs(equation) if id(each) not in seen])
            seen.update(map(id, inner))


def _hashed(data: Any) -> str:
    return hashlib.sha256(data).hexdigest()


def _text(value: Any) -> str:
    if value is None or isinstance(value, str | int | np.dtype):
        return repr(value)
    if isinstance(value, list | tuple):
        return f"({','.join(map(_text, value))})"
    if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        return _code(getattr(value, "jaxpr", value)) + _text(getattr(value, "consts", ()))
    if isinstance(value, float):
        return float(value).hex()
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        return _text(jax.random.key_data(value))
    if hasattr(value, "__array__") and not isinstance(value, type):
        array = np.asarray(value)
        return f"{array.dtype.str}{array.shape}{array.tobytes().hex() if array.size < 8 else _hashed(array.tobytes())}"
    if isinstance(value, Mapping):
        return _text(list(value.items()))
    if isinstance(value, set | frozenset):
        return repr(sorted(map(_text, value)))
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        # A field that takes no part in comparisons follows from the others.
        return type(value).__name__ + _text([getattr(value, x.name) for x in dataclasses.fields(value) if x.compare])
    return getattr(value, "__name__", None) or re.sub(r" at 0x[0-9a-fA-F]+", "", repr(value))


def _code(jaxpr: Any) -> str:
    """Variables are numbered as they appear, so the digest depends on neither names nor source lines."""
    if (known := _KNOWN.get(jaxpr)) is None:
        numbers = {variable: place for place, variable in enumerate([*jaxpr.constvars, *jaxpr.invars])}

        def atoms(variables: Any) -> list[Any]:
            return [numbers[x] if isinstance(x, core.Var) else f"{x.aval.dtype} {_text(x.val)}" for x in variables]

        lines: list[Any] = [[(x.aval.shape, str(x.aval.dtype)) for x in numbers]]
        for equation in jaxpr.eqns:
            name, params = equation.primitive.name, equation.params
            settings = params[_BODIES[name]] if _BODIES.get(name) in params else sorted(params.items())
            lines.append((name, atoms(equation.invars), _text(settings)))
            numbers.update({variable: f"{len(lines)}.{place}" for place, variable in enumerate(equation.outvars)})
        known = _KNOWN[jaxpr] = _hashed(repr([lines, atoms(jaxpr.outvars)]).encode())
    return known
