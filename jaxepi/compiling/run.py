"""A batch of replicates under way. It advances in segments, between which it can grow or change."""

from collections.abc import Hashable, Iterator

import jax
import numpy as np

from jaxepi import machine, messages
from jaxepi.arrays.devices import TURNS, is_accelerator
from jaxepi.arrays.kinds import PyTree
from jaxepi.compiling.program import INIT, STEP, Batching, Capacities, Program
from jaxepi.compiling.segments import Segment
from jaxepi.compiling.wiring import widened

# Each time that a run outgrows its buffers it asks for a larger margin, so that it compiles only a few times.
_LEAST_GROWTH = (1.25, 2.5, 4.0)
# The trend in a buffer's need is extrapolated for at most this many times the span over which it was observed.
_HORIZON = 8
_CPU_MARGIN = 4


class Run:
    """A program's world, at the end of step `time`.

    Args:
        program: the functions to run.
        world, inputs: their arguments. Each array has a leading axis, as `stages` describes.
            Those that are not on the host must be on the batch's device.
        batching: where and how to run.
        last: the last step that is planned, for which buffers are sized when they grow.
    """

    def __init__(self, program: Program, world: PyTree, inputs: PyTree, batching: Batching, last: int) -> None:
        self.time, self.capacities = 0, program.capacities
        self._program, self._batching, self._last = program, batching, last
        self._trends: dict[str, tuple[int, int, int]] = {}
        self._grown = 0
        self._world, self._world_tree = self._placed(world)
        self.give(inputs)

    @property
    def world(self) -> PyTree:
        """The world, as host arrays."""
        return jax.tree.map(np.asarray, self.on_device)

    @property
    def on_device(self) -> PyTree:
        """The world, as device arrays."""
        return jax.tree.unflatten(self._world_tree, self._world)

    def give(self, inputs: PyTree) -> None:
        """Use other inputs from the next step on."""
        self._inputs, self._input_tree = self._placed(inputs)

    def begin(self) -> PyTree:
        """Run step 1, and return its outputs as a segment of one step."""
        seen = self.apply(INIT)
        self.time = 1
        return seen

    def resume(self, world: PyTree, time: int, capacities: Capacities) -> None:
        """Start from a saved world, which has a row for each replicate, instead of calling `begin`."""
        # An array that a fresh run shares between replicates is shared here too if its rows are equal, so that both
        # runs use the same compiled code.
        first = self._program.traced(INIT, self.capacities, self._arguments, self._batching.device)
        widths = first.widths(self._widths())
        self.time, self.capacities = time, capacities
        arrays = zip(jax.tree.leaves(world), jax.tree.leaves(first.results[0]), strict=True)
        self._world = self._placed([narrowed(x, widths[place], self._batching) for x, place in arrays])[0]

    def compiled_bytes(self) -> int:
        """The peak memory of the start or of a segment, as XLA reports it. This compiles both."""
        keys, widths = (INIT, STEP)[: self._last], self._widths()
        first = self._program.compiled(keys, self.capacities, self._arguments, widths, self._batching)
        widths[: len(first.wiring.gives)] = first.wiring.gives
        return max(
            first.bytes,
            self._program.compiled(keys[-1:], self.capacities, self._arguments, widths, self._batching).bytes,
        )

    def apply(self, key: Hashable) -> PyTree:
        """Run one of the program's functions once, without advancing `time`, and return its outputs."""
        while not (segment := self._segment(key, 1)).steps:
            continue
        return segment.seen

    def advance(self, until: int) -> Iterator[tuple[range, PyTree]]:
        """Run to the end of step `until`, yielding each segment's times and outputs."""
        while (first := self.time + 1) <= until:
            segment = self._segment(STEP, until - self.time)
            if segment.steps:
                yield range(first, self.time + 1), segment.seen

    def _segment(self, key: Hashable, steps: int) -> Segment:
        keys = (key, STEP) if key != STEP and self._last > max(self.time, 1) else (key,)
        stepping = self._program.compiled(keys, self.capacities, self._arguments, self._widths(), self._batching)
        world = self._world
        for place, width in enumerate(stepping.wiring.widths[: len(world)]):
            if len(world[place]) < width:
                world[place] = self._placed(widened(np.asarray(world[place]), width))[0][0]
        segment = stepping.run(world, self._inputs, steps)
        self._read(segment)
        self._world = segment.world
        self.time += segment.steps * (key == STEP)
        if segment.needs:
            self._grow(segment.needs)
        return segment

    def _read(self, segment: Segment) -> None:
        """Raise the first error of a segment, and record each buffer's first and latest need, for `_grow`'s trend."""
        errors = []
        for order, signals in enumerate(segment.signals or ()):
            for place, name in enumerate(signals.buffers):
                first, latest = (int(signals.values[step][:, place].max()) for step in (0, -1))
                self._trends[name] = (*self._trends.get(name, (self.time + 1, first))[:2], latest)
            if signals.errors and (flags := np.asarray(signals.values)[..., len(signals.buffers) :]).any():
                step, place = np.argwhere(flags.any(1))[0]
                errors.append((step, order, signals.errors[place]))
        if errors:
            step, _, message = min(errors)
            raise ValueError(f"{message} (At step {self.time + 1 + step:,}.)")

    def _grow(self, needs: Capacities) -> None:
        now, wanted = self.time + 1, {}
        for name, need in needs.items():
            # The step that overflowed is left out of the trend, since it may be a jump that will not recur.
            then, first, latest = self._trends.get(name, (now, 0, 0))
            trend = (latest - first) * min((self._last - now) / max(now - then, 1), _HORIZON)
            wanted[name] = round(max(need + trend, need * _LEAST_GROWTH[self._grown]))
        larger, is_new = self._program.holding(self.capacities, needs, wanted)
        name = max(needs, key=lambda name: needs[name] / self.capacities[name])
        layer, width = name.rpartition("/")[0], self._batching.width
        held = sum(x.nbytes // len(x) for x in self._world) * max(
            larger[x] / self.capacities[x] for x in larger if x != TURNS
        )
        # An accelerator raises an error when it runs out of memory, but on a CPU the system kills the process. So a CPU
        # keeps a wider margin, which also covers the batches on other threads.
        margin = 1 if is_accelerator(self._batching.device) else _CPU_MARGIN
        each, free = margin * machine.WORKING_COPIES * held, machine.free_memory(self._batching.device)
        if width * each > free:
            # A narrower batch is worth a try only if there is one that would fit.
            raise (machine.BatchTooWide if each < free else MemoryError)(
                f"The run needs {larger[name]:,} slots in {name!r}, and a batch of {width:,} would not fit. It would "
                f"take about {width * each / 1e9:,.1f} GB, and {free / 1e9:,.1f} GB is free."
            )
        self._world = self._placed(self._program.resized(self.world, larger))[0]
        if is_new:
            what = f"the ties of layer {layer!r}" if layer else "the draws" if name == TURNS else f"the {name}"
            messages.say(
                f"at step {now:,} of {self._program.name}, {what} outgrew their buffers. "
                "The run goes on from there with larger ones, once those are compiled."
            )
        self.capacities, self._grown = larger, min(self._grown + 1, len(_LEAST_GROWTH) - 1)

    def _arguments(self) -> tuple[PyTree, PyTree]:
        return self.on_device, jax.tree.unflatten(self._input_tree, self._inputs)

    def _widths(self) -> list[int]:
        return [len(array) for array in (*self._world, *self._inputs)]

    def _placed(self, tree: PyTree) -> tuple[list[jax.Array], PyTree]:
        arrays, structure = jax.tree.flatten(tree)
        on_host = [array for array in arrays if not isinstance(array, jax.Array)]
        placed = iter(jax.device_put(on_host, self._batching.device) if on_host else ())
        return [array if isinstance(array, jax.Array) else next(placed) for array in arrays], structure


def narrowed(array: np.ndarray, least: int, batching: Batching) -> np.ndarray:
    """An array with a row for each run, at the least width from `least` on at which it loses nothing."""
    for width in (1, batching.width // batching.together):
        if least <= width < len(array) and (widened(part := array[:: len(array) // width], len(array)) == array).all():
            return part
    return array


def shared(tree: PyTree) -> PyTree:
    """Numbers and arrays on the host, as 32-bit arrays that a whole batch shares."""

    def one(value: PyTree) -> np.ndarray:
        array = np.asarray(value)
        return array.astype({"<f8": np.float32, "<i8": np.int32}.get(array.dtype.str, array.dtype), copy=False)[None]

    return jax.tree.map(one, tree)


def stacked_steps(rows: PyTree, width: int) -> np.ndarray:
    """One array of a segment, with shape (width, steps, ...)."""
    return widened(np.asarray(rows).swapaxes(0, 1), width)
