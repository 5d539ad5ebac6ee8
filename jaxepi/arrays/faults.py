"""How compiled code tells the host that a buffer was too short or a value was out of range."""

import copy
import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxepi.arrays.blocks import Blocks, split, stacked


class Faults:
    """Collects reports while a step is traced. The host reads those of every step, so none is missed.

    Attributes:
        needs: by buffer, the int32 length that it needed.
        errors: by message, whether the error happened.
    """

    def __init__(self) -> None:
        self.needs: dict[str, jax.Array] = {}
        self.errors: dict[str, jax.Array] = {}
        self._buffers = self._messages = ""

    def within(self, buffers: str = "", messages: str = "") -> "Faults":
        """The same collection, with prefixes before the names of buffers and before messages."""
        view = copy.copy(self)
        view._buffers, view._messages = self._buffers + buffers, self._messages + messages
        return view

    def need(self, buffer: str, length: Any) -> None:
        """Say how long a buffer had to be."""
        name, length = self._buffers + buffer, jnp.asarray(length, jnp.int32)
        self.needs[name] = jnp.maximum(self.needs[name], length) if name in self.needs else length

    def refuse(self, message: str, happened: Any) -> None:
        """Stop the run with `message`, once it is back on the host, if the scalar `happened` is true."""
        name, happened = self._messages + message, jnp.asarray(happened, bool)
        self.errors[name] = self.errors[name] | happened if name in self.errors else happened

    def report(self) -> "Report":
        """All that has been collected."""
        return Report(stacked(self.needs), stacked(self.errors))


class Report(NamedTuple):
    """The `Faults` of a step, or of several, as arrays."""

    needs: Blocks
    errors: Blocks


def worst(reports: Iterable[Report]) -> tuple[dict[str, int], str | None]:
    """On the host, the most that each buffer needed, and the message of the first error, if there was one."""
    needs: dict[str, int] = {}
    errors: list[str] = []
    for report in reports:
        for name, values in split(report.needs).items():
            needs[name] = int(values.max(initial=needs.get(name, 0)))
        errors += [message for message, happened in split(report.errors).items() if happened.any()]
    return needs, errors[0] if errors else None


def room_for(expected: float) -> int:
    """A length that a count with this mean and a Poisson spread exceeds less than once in a million draws."""
    return _rounded(expected + 5 * math.sqrt(expected) + 4)


def grown(capacities: Mapping[str, int], needs: Mapping[str, int]) -> dict[str, int] | None:
    """Larger capacities where a buffer was too short, or None if all were long enough."""
    larger = {name: room_for(1.25 * need) for name, need in needs.items() if need > capacities[name]}
    return {**capacities, **larger} if larger else None


def _rounded(length: float) -> int:
    # Whole 32-bit words of mask, on a grid coarse enough that similar layers share compiled code.
    grid = max(32, 2 ** (int(length).bit_length() - 6))
    return math.ceil(length / grid) * grid
