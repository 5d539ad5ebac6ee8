"""Two ways to make a segment of steps: a call for each stage and step, or one fused loop on the device.

A step is a `Staged` function from `(world, inputs)` to `(world, seen, signals)`. A segment ends early at a step that
finds a buffer too short, and leaves the world as it was before that step.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxepi.compiling import executables
from jaxepi.compiling.digests import digest
from jaxepi.compiling.stages import Stage, Staged

_MOST_STEPS = 64
_MOST_BYTES = 2**24


class Batching(NamedTuple):
    """How replicates run together: how many, on which device, and whether their steps are one compiled loop."""

    width: int
    device: Any
    fused: bool = False


class Rows(list[np.ndarray]):
    """One array a step, left unstacked to spare a copy. JAX takes a subclass of list as one leaf."""


class Segment(NamedTuple):
    """What some steps gave.

    Attributes:
        steps: how many were completed.
        world: the arrays of the world after them.
        seen, signals: what the step returns, or None for no steps. In place of each array is a sequence with one
            host array a step, of shape (width or 1, ...).
        needs: if the next step found a buffer too short, the length that each buffer of that stage needs.
    """

    steps: int
    world: list[jax.Array]
    seen: Any
    signals: Any
    needs: dict[str, int]


class Stepping:
    """A step, for one set of capacities and one shape of batch. Making one starts its compilation.

    Attributes:
        varies: which arrays of the world vary between replicates as they go in.
        gives: and which do as they come out. For a step that is repeated, these are the same.
        compiling: by label, the compiled code that it needs, which may not be ready yet.
        most: the most steps in a segment.
    """

    def __init__(
        self,
        staged: Staged,
        varies: Sequence[bool],
        capacities: Mapping[str, int],
        batching: Batching,
        *,
        repeated: bool,
    ) -> None:
        world, seen, signals = staged.results
        self._staged, self._width, self._device = staged, batching.width, batching.device
        self._world, (self._rows, self._row_tree) = jax.tree.leaves(world), jax.tree.flatten((seen, signals))
        count = len(self._world)
        self._varies = staged.varying(varies)
        while repeated and any(self._varies[x] > self._varies[place] for place, x in enumerate(self._world)):
            spread = [self._varies[place] or self._varies[x] for place, x in enumerate(self._world)]
            self._varies = staged.varying([*spread, *varies[count:]])
        self.varies = self._varies[:count]
        self.gives = self.varies if repeated else [self._varies[x] for x in self._world]
        self._widened = [place for place, x in enumerate(self._world) if self.gives[place] > self._varies[x]]
        self._limits = {
            each.values: (each.buffers, np.array([capacities[name] for name in each.buffers], np.int32))
            for each in signals
            if each.buffers
        }
        self._constants = jax.device_put(staged.constants, self._device)
        row = sum(math.prod(self._shape(x).shape) * staged.shapes[x].dtype.itemsize for x in self._rows)
        self.most = max(1, min(_MOST_STEPS, _MOST_BYTES // max(row, 1)))
        # A step of one stage has nothing to gain from being called by itself.
        self._fused = repeated and (batching.fused or len(staged.stages) == 1)
        self.compiling = self._compiling()

    def wait(self) -> None:
        """Return once the code is compiled."""
        self._functions = [code.result() for _, code in self.compiling]

    def _compiling(self) -> list[tuple[str, Future[executables.Executable]]]:
        staged = self._staged
        if not self._fused:
            return [(x.label, x.compiled(self._varies, self._width, self._device)) for x in staged.stages]
        wiring = [(stage.digest, stage.inputs, stage.outputs) for stage in staged.stages]
        limits = [(place, most) for place, (_, most) in self._limits.items()]
        known = all(stage.digest for stage in staged.stages)
        code = digest(wiring, self._world, self._rows, limits, self.most) if known else None
        given = staged.size - sum(len(stage.outputs) for stage in staged.stages)
        shapes = [jax.ShapeDtypeStruct((), np.int32), *map(self._shape, range(given))]
        return [("its steps as one loop", executables.executable(code, self._loop, shapes, self._device))]

    def run(self, world: list[jax.Array], inputs: list[jax.Array], steps: int) -> Segment:
        """Make up to `steps` steps."""
        given = [*inputs, *self._constants]
        done, world, rows, needs = (self._looped if self._fused else self._called)(world, given, min(steps, self.most))
        seen, signals = jax.tree.unflatten(self._row_tree, rows) if done else (None, None)
        return Segment(done, world, seen, signals, needs)

    def _called(self, world: list[Any], given: list[Any], steps: int) -> Any:
        rows: list[list[np.ndarray]] = []
        checked = [[x for x in stage.outputs if x in self._limits] for stage in self._staged.stages]
        needs: dict[str, int] = {}
        while len(rows) < steps and not needs:
            values = [*world, *given]
            for stage, function, signals in zip(self._staged.stages, self._functions, checked, strict=True):
                values += function(*[values[x] for x in stage.inputs])
                if signals and (needs := self._short({x: np.asarray(values[x]) for x in signals})):
                    break
            else:
                world = self._next(values)
                rows.append([np.asarray(values[x]) for x in self._rows])
        return len(rows), world, list(map(Rows, zip(*rows, strict=True))), needs

    def _looped(self, world: list[Any], given: list[Any], steps: int) -> Any:
        count = len(world)
        made, *results = self._functions[0](jax.device_put(np.int32(steps), self._device), *world, *given)
        tried, rows = int(made), [np.asarray(each) for each in results[2 * count :]]
        needs = self._short({x: rows[self._rows.index(x)][tried - 1] for x in self._limits})
        done = tried - bool(needs)
        return done, results[:count] if needs else results[count : 2 * count], [each[:done] for each in rows], needs

    def _loop(self, steps: jax.Array, *arguments: jax.Array) -> list[jax.Array]:
        """The number of steps tried, the worlds before and after the last of them, and the rows."""
        world, given = list(arguments[: len(self._world)]), arguments[len(self._world) :]
        changing = [place for place, x in enumerate(self._world) if x != place]

        def whole(changed: Sequence[jax.Array]) -> list[jax.Array]:
            return [changed[changing.index(place)] if place in changing else x for place, x in enumerate(world)]

        def step(carry: Any) -> Any:
            tried, _, _, now, rows = carry
            values = [*whole(now), *given]
            for stage in self._staged.stages:
                values += self._apart(stage)(*[values[x] for x in stage.inputs])
            short = jnp.bool_(False)
            for x, (buffers, most) in self._limits.items():
                short |= (values[x][:, : len(buffers)] > most[None]).any()
            rows = [lax.dynamic_update_index_in_dim(old, values[x], tried, 0) for old, x in zip(rows, self._rows)]  # noqa: B905
            after = self._next(values)
            return tried + 1, short, now, [after[place] for place in changing], rows

        first = [world[place] for place in changing]
        rows = [jnp.zeros((self.most, *self._shape(x).shape), self._shape(x).dtype) for x in self._rows]
        start = (jnp.int32(0), jnp.bool_(False), first, first, rows)
        tried, _, before, after, rows = lax.while_loop(lambda carry: (carry[0] < steps) & ~carry[1], step, start)
        return [tried, *whole(before), *whole(after), *rows]

    def _apart(self, stage: Stage) -> Callable[..., list[jax.Array]]:
        """A stage whose kernels stay its own, so that it rounds as it does when it is compiled alone."""
        return lambda *arguments: lax.optimization_barrier(stage.batched(self._varies)(*arguments))

    def _next(self, values: list[jax.Array]) -> list[jax.Array]:
        world = [values[x] for x in self._world]
        for place in self._widened:
            world[place] = jnp.broadcast_to(world[place], (self._width, *world[place].shape[1:]))
        return world

    def _short(self, signals: Mapping[int, np.ndarray]) -> dict[str, int]:
        """The needs of the first stage that found a buffer too short. Later stages worked on what it had cut off."""
        for x, values in signals.items():
            buffers, most = self._limits[x]
            if (values[:, : len(buffers)] > most).any():
                return dict(zip(buffers, values.max(0).tolist(), strict=False))
        return {}

    def _shape(self, place: int) -> jax.ShapeDtypeStruct:
        one = self._staged.shapes[place]
        return jax.ShapeDtypeStruct((self._width if self._varies[place] else 1, *one.shape), one.dtype)
