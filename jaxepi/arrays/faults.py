"""How compiled code tells the host that a buffer was too short or a value was out of range."""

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
        self._prefix = ""

    def within(self, prefix: str) -> "Faults":
        """The same collection, with `prefix` before the names of buffers and messages."""
        view = Faults()
        view.needs, view.errors, view._prefix = self.needs, self.errors, self._prefix + prefix
        return view

    def need(self, buffer: str, length: Any) -> None:
        """Say how long a buffer had to be."""
        name, length = self._prefix + buffer, jnp.asarray(length, jnp.int32)
        self.needs[name] = jnp.maximum(self.needs[name], length) if name in self.needs else length

    def refuse(self, message: str, happened: Any) -> None:
        """Stop the run with `message`, once it is back on the host, if the scalar `happened` is true."""
        name, happened = self._prefix + message, jnp.asarray(happened, bool)
        self.errors[name] = self.errors[name] | happened if name in self.errors else happened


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
