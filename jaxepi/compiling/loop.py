"""A step's stages, compiled together as one loop over the steps of a segment.

On a CPU each stage is behind a `lax.switch`, so the loop can also run one stage alone. Another step that has the same
stage can then borrow the compiled code, as a model does after one of its processes has been edited.
"""

import functools
import itertools
import math
import weakref
from collections.abc import Hashable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxepi.arrays.devices import is_accelerator
from jaxepi.arrays.kinds import Array, PyTree
from jaxepi.compiling import executables
from jaxepi.compiling.digests import digest
from jaxepi.compiling.stages import Stage
from jaxepi.compiling.wiring import Wiring

# A segment is long enough to amortise the call from Python, and short enough to show progress and to keep its per-step
# outputs in memory.
_LEAST_STEPS, _MOST_STEPS = 16, 256
_WORLD_BYTES, _ROW_BYTES = 2**29, 2**24
# Every call clears its room for outputs, which on a CPU would cost more than a short segment of a wide batch.
_RUN_STEPS = 2**13
# An accelerator waits for the host whenever a loop tests its condition, so it makes several steps between tests.
_STEPS_A_TEST = 4

_lent: "weakref.WeakValueDictionary[Hashable, Loop]" = weakref.WeakValueDictionary()


def borrowed(wiring: Wiring, number: int) -> executables.OfArrays | None:
    """Stage `number` as a function of its inputs, taken from a compiled loop that has the same stage; or None."""
    lender = _lent.get(key := wiring.key(number))
    return None if lender is None else functools.partial(lender.alone, lender.offered[key])


def most_steps(wiring: Wiring) -> int:
    """How many steps a segment may have."""
    world, row = (
        1 + sum(math.prod(shape.shape) * shape.dtype.itemsize for shape in map(wiring.shape, places))
        for places in (wiring.world, wiring.rows)
    )
    steps = (
        _WORLD_BYTES // world
        if is_accelerator(wiring.device)
        else min(_WORLD_BYTES // world, _RUN_STEPS // max(wiring.widths))
    )
    return max(1, min(_MOST_STEPS, max(_LEAST_STEPS, steps), _ROW_BYTES // row))


def is_compiled(wiring: Wiring) -> bool:
    """Whether a step's own loop is in memory or on disk."""
    return executables.exists(_key(wiring), wiring.device)


def _key(wiring: Wiring) -> str | None:
    stages = wiring.staged.stages
    parts = [(stage.digest, bool(stage.label), stage.inputs, stage.outputs) for stage in stages]
    shapes = [(x.shape, x.dtype) for x in map(wiring.shape, range(wiring.staged.size))]
    return digest(parts, shapes, wiring.world, wiring.rows, wiring.limits) if all(x.digest for x in stages) else None


def _zeros(like: jax.ShapeDtypeStruct) -> Array:
    """Zeros from NumPy, which need no compiling; or from JAX for a PRNG key, whose dtype NumPy lacks."""
    return (np if isinstance(like.dtype, np.dtype) else jnp).zeros(like.shape, like.dtype)


@functools.cache
def _number(value: int, device: jax.Device) -> jax.Array:
    return jax.device_put(np.int32(value), device)


class Loop:
    """A step as one compiled while loop. Constructing it starts the compilation, and `code` is the future result."""

    def __init__(self, wiring: Wiring) -> None:
        self._wiring, stages, device = wiring, wiring.staged.stages, wiring.device
        self._switched = not is_accelerator(device) and len(stages) > 1
        effects = any(stage.traced.effects for stage in stages)
        self._between_tests = _STEPS_A_TEST if is_accelerator(device) and not effects else 1
        self._rolls_back = effects or self._between_tests > 1
        self.offered: dict[Hashable, int] = {}
        self._given = wiring.staged.size - sum(len(stage.outputs) for stage in stages)
        self._changing = [place for place, x in enumerate(wiring.world) if x != place]
        costly = [x for stage in stages if stage.label and self._switched for x in stage.outputs]
        self._exported = [x for x in costly if x not in (*wiring.world, *wiring.rows)]
        # A stage that is switched off passes through the world's arrays that it would update, so that XLA can update
        # them in place. For its other outputs it returns placeholders, which are extra arguments of the loop.
        self._updated = {
            x: place
            for stage in stages
            for place, x in enumerate(wiring.world)
            if x in stage.outputs and place in stage.inputs and wiring.widths[x] == wiring.widths[place]
        }
        values = map(wiring.shape, range(wiring.staged.size if self._switched else self._given))
        shapes = [*[jax.ShapeDtypeStruct((), np.int32)] * (1 + len(stages)), *values]
        self.code = executables.executable(_key(wiring), self._loop, shapes, device)

    def lend(self) -> None:
        """Let other steps borrow this loop's labelled stages, which are the costly ones to compile."""
        for number, stage in enumerate(self._wiring.staged.stages):
            apart = len({self._updated.get(x, x) for x in stage.inputs}) == len(stage.inputs)
            if self._switched and stage.label and stage.digest and apart:
                self.offered[self._wiring.key(number)] = number
        _lent.update(dict.fromkeys(self.offered, self))

    def __call__(self, values: list[jax.Array], steps: int) -> tuple[int, list[jax.Array], list[np.ndarray]]:
        """Run up to `steps` steps. Returns how many were tried, the world after them, and each step's outputs.

        The loop stops at a step that overflows a buffer. That step counts as tried, and its results are not valid.
        """
        device, world = self._wiring.device, values[: len(self._wiring.world)]
        switches = [_number(steps, device), *[_number(1, device)] * len(self._wiring.staged.stages)]
        tried, after, rows, _ = self._parts(self.code.result()(*switches, *values, *self._placeholders))
        return int(tried), self._whole(world, after), list(map(np.asarray, rows))

    def undone(self, values: list[jax.Array], tried: int, after: list[jax.Array]) -> list[jax.Array]:
        """The world before the last step of a call, where that step overflowed a buffer.

        Keeping the previous world at every step would cost a tenth of the time, so the earlier steps are run again
        instead. A loop that has effects, or runs on an accelerator, does keep it and has rolled back already.
        """
        return after if self._rolls_back else self(values, tried - 1)[1]

    def alone(self, number: int, *inputs: jax.Array) -> list[jax.Array]:
        """Run stage `number` once, with the other stages switched off, and return its outputs."""
        wiring, stages = self._wiring, self._wiring.staged.stages
        values = list(self._blank)
        for place, array in zip(stages[number].inputs, inputs, strict=True):
            values[self._updated.get(place, place)] = array
        switches = [_number(int(each == number), wiring.device) for each in (number, *range(len(stages)))]
        _, after, rows, exported = self._parts(self.code.result()(*switches, *values))
        made = dict(zip([*self._exported, *(wiring.world[x] for x in self._changing)], exported + after, strict=True))
        for x in stages[number].outputs:
            if x not in made or len(made[x]) != wiring.widths[x]:
                part = np.asarray(made[x]) if x in made else np.asarray(rows[wiring.rows.index(x)])[0]
                made[x] = jax.device_put(part[:: len(part) // wiring.widths[x]].copy(), wiring.device)
        return [made[x] for x in stages[number].outputs]

    @functools.cached_property
    def _placeholders(self) -> list[jax.Array]:
        shapes = map(self._wiring.shape, range(self._given, self._wiring.staged.size) if self._switched else ())
        return jax.device_put(list(map(_zeros, shapes)), self._wiring.device)

    @functools.cached_property
    def _blank(self) -> list[jax.Array]:
        given = [np.zeros(x.shape, x.dtype) for x in map(self._wiring.shape, range(self._given))]
        return [*jax.device_put(given, self._wiring.device), *self._placeholders]

    def _parts(
        self, results: Sequence[jax.Array]
    ) -> tuple[jax.Array, list[jax.Array], list[jax.Array], list[jax.Array]]:
        ends = np.cumsum([1, len(self._changing), len(self._wiring.rows), len(self._exported)]).tolist()
        after, rows, exported = (list(results[first:last]) for first, last in itertools.pairwise(ends))
        return results[0], after, rows, exported

    def _whole(self, world: Sequence[jax.Array], changed: Sequence[jax.Array]) -> list[jax.Array]:
        new = dict(zip(self._changing, changed, strict=True))
        return [new.get(place, old) for place, old in enumerate(world)]

    def _switched_off(self, stage: Stage, given: list[jax.Array], *inputs: jax.Array) -> list[jax.Array]:
        taken = dict(zip(stage.inputs, inputs, strict=True))
        return [taken[self._updated[x]] if x in self._updated else given[x] for x in stage.outputs]

    def _loop(self, steps: jax.Array, *arguments: jax.Array) -> list[jax.Array]:
        wiring, stages, rest = self._wiring, self._wiring.staged.stages, iter(arguments)
        switches = [next(rest) for _ in stages]
        given = list(rest)

        def going_on(carry: PyTree) -> jax.Array:
            return (carry[0] < steps) & ~carry[1]

        def step(carry: PyTree) -> PyTree:
            tried, stopped, now, rows, _ = carry
            values, short = self._whole(given[: self._given], now), jnp.bool_(False)
            for stage, switch in zip(stages, switches, strict=True):
                function, inputs = stage.batched(wiring.widths), [values[x] for x in stage.inputs]
                if self._switched:
                    # A step that has overflowed will be run again, so skip its effects, such as printing, this time.
                    switch = jnp.where(short, 0, switch) if stage.traced.effects else switch
                    off = functools.partial(self._switched_off, stage, given)
                    values += lax.switch(switch, [off, function], *inputs)
                else:
                    values += function(*inputs)
                for x in wiring.limits.keys() & stage.outputs:
                    buffers, most = wiring.limits[x]
                    short |= (values[x][:, : len(buffers)] > most[None]).any()
            rows = [
                lax.dynamic_update_index_in_dim(a, values[x], tried, 0) for a, x in zip(rows, wiring.rows, strict=True)
            ]
            world, wanted = wiring.next(values), going_on(carry)
            after = [world[x] for x in self._changing]
            if self._rolls_back:
                after = [jnp.where(wanted & ~short, new, old) for new, old in zip(after, now, strict=True)]
            return tried + wanted, stopped | (wanted & short), after, rows, [values[x] for x in self._exported]

        def several(carry: PyTree) -> PyTree:
            return lax.fori_loop(0, self._between_tests, lambda _, each: step(each), carry)

        # An accelerator may make a few steps past the end between tests of the condition. They write to a spare row.
        rows = [jnp.zeros((most_steps(wiring) + 1, *x.shape), x.dtype) for x in map(wiring.shape, wiring.rows)]
        first, exported = ([given[x] for x in places] for places in (self._changing, self._exported))
        start = (jnp.int32(0), jnp.bool_(False), first, rows, exported)
        tried, _, *results = lax.while_loop(going_on, several if self._between_tests > 1 else step, start)
        return [tried, *jax.tree.leaves(results)]
