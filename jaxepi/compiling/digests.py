"""Digests of data and of traced code, which are the same in any process."""

import dataclasses
import hashlib
import re
import uuid
import weakref
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxepi.jax_internals import ClosedJaxpr, Jaxpr, Literal, Var, equations, type_of

# For these primitives, only the parameter that holds the body is hashed. The others are transformation rules or
# shardings, which do not change a result.
_BODIES = {
    "jit": "jaxpr",
    "custom_vmap_call": "call",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
}
_KNOWN: "weakref.WeakKeyDictionary[Jaxpr, str]" = weakref.WeakKeyDictionary()


def digest(*values: object) -> str:
    """A hash of arrays, containers, dataclasses (static fields included) and jaxprs. A function counts as its name."""
    return _hashed(_text(values).encode())


def calls_python(jaxpr: Jaxpr) -> bool:
    """Whether traced code calls back to Python. No digest tells two such callbacks apart."""
    return bool(jaxpr.effects) or any("callback" in equation.primitive.name for equation in equations(jaxpr))


def identity(jaxpr: Jaxpr) -> str:
    """A digest of what traced code computes. If it takes values from Python, that is unknown, and like no other."""
    unknown = any("callback" in each.primitive.name and each.outvars for each in equations(jaxpr))
    return uuid.uuid4().hex if unknown else _code(jaxpr)


def _hashed(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def _text(value: Any) -> str:
    if value is None or isinstance(value, str | int | np.dtype):
        return repr(value)
    if isinstance(value, list | tuple):
        return f"({','.join(map(_text, value))})"
    if isinstance(value, Jaxpr | ClosedJaxpr):
        return _code(value.jaxpr if isinstance(value, ClosedJaxpr) else value) + _text(getattr(value, "consts", ()))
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


def _code(jaxpr: Jaxpr) -> str:
    """Variables are numbered as they appear, so the digest depends on neither names nor source lines."""
    if (known := _KNOWN.get(jaxpr)) is None:
        numbers: dict[Var, int | str] = {
            variable: place for place, variable in enumerate([*jaxpr.constvars, *jaxpr.invars])
        }

        def atoms(variables: Sequence[Var | Literal]) -> list[int | str]:
            return [numbers[x] if isinstance(x, Var) else f"{type_of(x).dtype} {_text(x.val)}" for x in variables]

        lines: list[object] = [[(type_of(x).shape, str(type_of(x).dtype)) for x in numbers]]
        for equation in jaxpr.eqns:
            name, params = equation.primitive.name, equation.params
            settings = params[_BODIES[name]] if _BODIES.get(name) in params else sorted(params.items())
            lines.append((name, atoms(equation.invars), _text(settings)))
            numbers.update({variable: f"{len(lines)}.{place}" for place, variable in enumerate(equation.outvars)})
        known = _KNOWN[jaxpr] = _hashed(repr([lines, atoms(jaxpr.outvars)]).encode())
    return known
