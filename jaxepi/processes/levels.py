"""Categorical attributes inside a process."""

from collections.abc import Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxepi import checks, labelled
from jaxepi.arrays.indexing import take
from jaxepi.arrays.kinds import Integers, Level

_MOST_COMPARED = 8


class Levels:
    """One level a person, such as `sim["status"]`. Compare it with `==`, `!=` and `isin`, or `map` it to numbers.

    Attributes:
        codes: each person's position in `levels`.
        levels: the names of the levels.
    """

    def __init__(self, codes: jax.Array, levels: tuple[Level, ...], name: str) -> None:
        self.codes, self.levels, self._name = codes, levels, name

    def isin(self, levels: Iterable[Any]) -> jax.Array:
        """Who has any of these levels."""
        chosen = sorted({code_of(self._name, level, self.levels) for level in checks.names(levels)})
        # The compiler would turn a chain of == into branches, which do not vectorise.
        if chosen and chosen[-1] - chosen[0] < len(chosen):
            return (self.codes >= chosen[0]) & (self.codes <= chosen[-1])
        if len(self.levels) < 32:
            return (sum(1 << code for code in chosen) >> self.codes.astype(jnp.int32)) & 1 == 1
        return (self.codes >= 0) & take(np.isin(np.arange(len(self.levels)), chosen), self.codes.astype(jnp.int32))

    def map(self, values: Mapping[Any, Any], default: Any = None) -> jax.Array:
        """Each person's value, from one a level. Without a default, every level needs a value."""
        values = dict(labelled.as_mapping(values, "The values"))
        for level in values:
            code_of(self._name, level, self.levels)
        missing = [level for level in self.levels if level not in values]
        if missing and default is None:
            raise ValueError(f"No value for {checks.listing(missing)} of {self._name!r}. Give one, or a default.")
        if len(values) > _MOST_COMPARED and all(jnp.ndim(value) == 0 for value in [default, *values.values()]):
            return take(jnp.array([values.get(level, default) for level in self.levels]), self.codes.astype(jnp.int32))
        result = default if missing else values[self.levels[0]]
        result = jnp.broadcast_to(result, jnp.broadcast_shapes(jnp.shape(result), self.codes.shape))
        for level, value in values.items():
            result = jnp.where(self == level, value, result)
        return result

    def __eq__(self, other: object) -> jax.Array:  # type: ignore[override]
        if isinstance(other, Levels):
            return self.codes == other.codes_in(self.levels)
        return self.isin([other])

    def __ne__(self, other: object) -> jax.Array:  # type: ignore[override]
        return ~(self == other)

    def __getitem__(self, people: Integers | slice) -> "Levels":
        return self.with_codes(self.codes[people])

    def with_codes(self, codes: jax.Array) -> "Levels":
        """The same attribute, for other people."""
        return Levels(codes, self.levels, self._name)

    def __rand__(self, other: object) -> jax.Array:
        raise TypeError(f'& and | bind more tightly than ==. Use brackets: mask & (sim["{self._name}"] == ...).')

    __and__ = __or__ = __ror__ = __rand__

    def __array__(self, *args: object, **kwargs: object) -> np.ndarray:
        raise TypeError(f"Attribute {self._name!r} has levels, not numbers. Use ==, .isin(...) or .map({{...}}).")

    def codes_in(self, levels: tuple[Level, ...]) -> jax.Array:
        """The codes under another list of levels, with -1 for a level that it lacks."""
        if levels == self.levels:
            return self.codes
        position = {level: code for code, level in enumerate(levels)}
        table = np.array([position.get(level, -1) for level in self.levels], np.int32)
        return take(table, self.codes.astype(jnp.int32))

    def __repr__(self) -> str:
        return f"Levels of {self._name!r}: {checks.listing(self.levels)}"


def code_of(attribute: str, level: Level, levels: tuple[Level, ...]) -> int:
    """A level's code, or an error that lists the levels."""
    if not isinstance(level, str | int | float | np.generic):
        raise TypeError(
            f"Attribute {attribute!r} takes one of {checks.listing(levels)}, not {type(level).__name__}. "
            f"To give people different levels, use sim.set({attribute}=level, where=mask) for each."
        )
    checks.require_known("state" if attribute == "status" else f"level of {attribute!r}:", level, levels)
    return levels.index(level)
