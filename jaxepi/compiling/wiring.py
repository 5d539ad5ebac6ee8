"""How a step's values flow, for one set of capacities and one shape of batch."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxepi.arrays.kinds import Array
from jaxepi.compiling.stages import Staged


class Wiring:
    """A `Staged` function from `(world, inputs)` to `(world, seen, signals)`, in a batch.

    Values are referred to by their numbers in the `Staged`.

    Attributes:
        widths: that of each value.
        gives: that of each array of the next world. For a `repeated` step, this is the same as for the world that goes
            in, since a loop's carry must keep its shape.
        world, rows: the values of the next world, and those that the host reads of each step.
        limits: for the signals of each stage with buffers, their names and capacities.
    """

    def __init__(
        self, staged: Staged, widths: Sequence[int], capacities: Mapping[str, int], device: jax.Device, repeated: bool
    ) -> None:
        world, seen, signals = staged.results
        self.staged, self.device = staged, device
        self.world, (self.rows, self.row_tree) = jax.tree.leaves(world), jax.tree.flatten((seen, signals))
        self.widths, count = staged.widths(widths), len(self.world)
        while repeated and any(self.widths[x] > self.widths[place] for place, x in enumerate(self.world)):
            spread = [max(self.widths[place], self.widths[x]) for place, x in enumerate(self.world)]
            self.widths = staged.widths([*spread, *widths[count:]])
        self.gives = self.widths[:count] if repeated else [self.widths[x] for x in self.world]
        self.limits = {
            each.values: (each.buffers, np.array([capacities[name] for name in each.buffers], np.int32))
            for each in signals
            if each.buffers
        }

    def shape(self, place: int) -> jax.ShapeDtypeStruct:
        """The shape and type of a value."""
        one = self.staged.shapes[place]
        return jax.ShapeDtypeStruct((self.widths[place], *one.shape), one.dtype)

    def key(self, number: int) -> Hashable:
        """All that a stage's compiled code depends on."""
        stage = self.staged.stages[number]
        return stage.digest, self.device, *(self.shape(x).shape for x in stage.inputs)

    def next(self, values: Sequence[jax.Array]) -> list[jax.Array]:
        """The next world."""
        return [widened(values[x], width) for x, width in zip(self.world, self.gives, strict=True)]

    def needs(self, signals: Mapping[int, np.ndarray]) -> dict[str, int]:
        """The needs of the first stage that overflowed a buffer. Later stages had truncated inputs, and are ignored."""
        for x, values in signals.items():
            buffers, most = self.limits[x]
            if (values[:, : len(buffers)] > most).any():
                return dict(zip(buffers, values.max(0).tolist(), strict=False))
        return {}


def widened(array: Array, width: int) -> Any:
    """An array of a batch, with each row repeated for those who share it."""
    if isinstance(array, np.ndarray) and len(array) == 1:
        return np.broadcast_to(array, (width, *array.shape[1:]))
    return array if len(array) == width else array.repeat(width // len(array), 0)
