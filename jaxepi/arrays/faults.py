"""How compiled code tells the host that a buffer was too short or a value was out of range."""

import contextlib
import copy
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp

from jaxepi.arrays.devices import TURNS
from jaxepi.arrays.kinds import STATIC, Integers, Truths

STAGE = "stage "
"""The prefix of the `jax.named_scope` that marks a stage."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Signals:
    """The faults of one stage.

    The last axis of `values` holds the length that each of `buffers` needed, and then a flag for each of `errors`.
    """

    buffers: tuple[str, ...] = field(metadata=STATIC)
    errors: tuple[str, ...] = field(metadata=STATIC)
    values: Any


class Faults:
    """Collects faults while a step is traced. The host reads those of every step, so none is missed.

    Attributes:
        needs: by buffer, the int32 length that it needed in the current stage.
        errors: by message, whether the error happened in the current stage.
    """

    def __init__(self) -> None:
        self.needs: dict[str, jax.Array] = {}
        self.errors: dict[str, jax.Array] = {}
        self._signals: list[Signals] = []
        self._stages: list[str] = []
        self._buffers = self._messages = ""
        self._when: Truths | None = None

    def within(self, buffers: str = "", messages: str = "") -> "Faults":
        """A view of the same collector, which prefixes buffer names and messages."""
        view = copy.copy(self)
        view._buffers, view._messages = self._buffers + buffers, self._messages + messages
        return view

    def when(self, condition: Truths) -> "Faults":
        """A view of the same collector, whose errors count only if a scalar condition holds."""
        view = copy.copy(self)
        view._when = condition if self._when is None else self._when & condition
        return view

    def need(self, buffer: str, length: Integers) -> None:
        """Report the length that a buffer needed. The host grows the buffer if that exceeds its capacity."""
        name, length = buffer if buffer == TURNS else self._buffers + buffer, jnp.asarray(length, jnp.int32)
        self.needs[name] = jnp.maximum(self.needs[name], length) if name in self.needs else length

    def refuse(self, message: str, happened: Truths) -> None:
        """Stop the run with `message`, once it is back on the host, if the scalar `happened` is true."""
        name, happened = self._messages + message, jnp.asarray(happened, bool)
        happened = happened if self._when is None else happened & self._when
        self.errors[name] = self.errors[name] | happened if name in self.errors else happened

    @contextlib.contextmanager
    def stage(self, label: str) -> Iterator[None]:
        """Mark code that is costly to compile, so that it can be reused when other code changes."""
        self.signals()
        self._stages.append(label)
        with jax.named_scope(f"{STAGE}{len(self._stages)} {label.replace('/', '|')}"):
            yield
            self.signals()

    def signals(self) -> list[Signals]:
        """Pack the pending needs and errors into a `Signals`, and return those of all the stages so far."""
        if values := [*self.needs.values(), *self.errors.values()]:
            self._signals.append(Signals(tuple(self.needs), tuple(self.errors), jnp.stack(values, dtype=jnp.int32)))
            self.needs.clear()
            self.errors.clear()
        return list(self._signals)


def capacity_for(expected: float) -> int:
    """A buffer length that a Poisson count with this mean exceeds less than once in a million draws."""
    length = expected + 5 * math.sqrt(expected) + 4
    # Lengths are multiples of 32, so that masks pack into whole words. They are rounded coarsely, so that similar
    # layers share compiled code.
    grid = max(32, 2 ** (int(length).bit_length() - 6))
    return math.ceil(length / grid) * grid
