"""How compiled code tells the host that a buffer was too short or a value was out of range."""

import copy
import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


class Faults:
    """Collects reports while a step is traced. The step keeps their running maximum, so they are sticky.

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


def merged(*reports: Mapping[str, jax.Array]) -> dict[str, jax.Array]:
    """The maximum of each need, or of each error flag, over several reports and over any steps in them."""
    result: dict[str, jax.Array] = {}
    for report in reports:
        for name, values in report.items():
            result[name] = jnp.maximum(result[name], values.max()) if name in result else values.max()
    return result


def raise_any(errors: Mapping[str, Any]) -> None:
    """On the host, raise the first error that happened."""
    for message, happened in errors.items():
        if np.any(happened):
            raise ValueError(message)


def room_for(expected: float) -> int:
    """A length that a count with this mean and a Poisson spread exceeds less than once in a million draws."""
    return _rounded(expected + 5 * math.sqrt(expected) + 4)


def grown(capacities: Mapping[str, int], needs: Mapping[str, Any]) -> dict[str, int] | None:
    """Larger capacities where a buffer was too short, or None if all were long enough."""
    most = {name: int(np.max(need)) for name, need in needs.items()}
    larger = {name: room_for(1.25 * need) for name, need in most.items() if need > capacities[name]}
    return {**capacities, **larger} if larger else None


def _rounded(length: float) -> int:
    # Whole 32-bit words of mask, on a grid coarse enough that similar layers share compiled code.
    grid = max(32, 2 ** (int(length).bit_length() - 6))
    return math.ceil(length / grid) * grid
