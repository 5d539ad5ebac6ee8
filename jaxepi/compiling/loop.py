"""A step's stages, compiled together as one loop over the steps of a segment.

On a CPU each stage is behind a switch, so the loop can also run one stage alone. That lends its compiled code to
another step that has the same stage, as a model does after one of its processes has been edited.
"""

import functools
import math
import weakref
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxepi.compiling import executables
from jaxepi.compiling.digests import digest
from jaxepi.compiling.stages import Stage
from jaxepi.compiling.wiring import Wiring

# A segment is long enough to repay its call, and short enough to show progress and to keep its rows in memory.
_LEAST_STEPS, _MOST_STEPS = 16, 256
_WORLD_BYTES, _ROW_BYTES = 2**29, 2**24
# An accelerator would wait for the host at every switch.
_SWITCHED_ON = ("cpu",)

_lent: "weakref.WeakValueDictionary[Any, Loop]" = weakref.WeakValueDictionary()


def borrowed(wiring: Wiring, number: int) -> executables.Executable | None:
    """A stage as a function of its inputs, if a loop that is compiled already has it."""
    lender = _lent.get(key := wiring.key(number))
    return None if lender is None else functools.partial(lender.alone, lender.offered[key])


def most_steps(wiring: Wiring) -> int:
    """How many steps a segment may have."""
    world, row = (
        1 + sum(math.prod(shape.shape) * shape.dtype.itemsize for shape in map(wiring.shape, places))
        for places in (wiring.world, wiring.rows)
    )
    return max(1, min(_MOST_STEPS, max(_LEAST_STEPS, _WORLD_BYTES // world), _ROW_BYTES // row))


def is_compiled(wiring: Wiring) -> bool:
    """Whether a step's own loop is in memory or on disk."""
    return executables.exists(_key(wiring), wiring.device)


def _key(wiring: Wiring) -> str | None:
    stages = wiring.staged.stages
    parts = [(stage.digest, bool(stage.label), stage.inputs, stage.outputs) for stage in stages]
    shapes = [(x.shape, x.dtype) for x in map(wiring.shape, range(wiring.staged.size))]
    return digest(parts, shapes, wiring.world, wiring.rows, wiring.limits) if all(x.digest for x in stages) else None


def _zeros(like: jax.ShapeDtypeStruct) -> Any:
    """NumPy's zeros need no compiling, but it has no type for a random key."""
    return (np if isinstance(like.dtype, np.dtype) else jnp).zeros(like.shape, like.dtype)


@functools.cache
def _number(value: int, device: Any) -> jax.Array:
    return jax.device_put(np.int32(value), device)


class Loop:
    """Making one starts its compilation, which `code` gives."""

    def __init__(self, wiring: Wiring) -> None:
        self._wiring, stages, device = wiring, wiring.staged.stages, wiring.device
        self._switched = device.platform in _SWITCHED_ON and len(stages) > 1
        self.offered: dict[Any, int] = {}
        self._given = wiring.staged.size - sum(len(stage.outputs) for stage in stages)
        self._changing = [place for place, x in enumerate(wiring.world) if x != place]
        costly = [x for stage in stages if stage.label and self._switched for x in stage.outputs]
        self._exported = [x for x in costly if x not in (*wiring.world, *wiring.rows)]
        # A stage that is switched off leaves the arrays that it updates as they were, so that XLA can update them in
        # place. For its other results, it gives what stands in their place among the arguments.
        self._updated = {
            x: place
            for stage in stages
            for place, x in enumerate(wiring.world)
            if x in stage.outputs and place in stage.inputs and wiring.varies[x] == wiring.varies[place]
        }
        standing = map(wiring.shape, range(self._given, wiring.staged.size) if self._switched else ())
        self._standing = jax.device_put(list(map(_zeros, standing)), device)
        most = most_steps(wiring)
        self._rows = jax.device_put(
            [np.zeros((most, *x.shape), x.dtype) for x in map(wiring.shape, wiring.rows)], device
        )
        self._off, self._on = _number(0, device), _number(1, device)
        given = map(wiring.shape, range(self._given))
        shapes = [*[self._on] * (1 + len(stages)), *self._rows, *given, *self._standing]
        self.code = executables.executable(_key(wiring), self._loop, shapes, device)

    def lend(self) -> None:
        """Offer the costly stages to other steps."""
        for number, stage in enumerate(self._wiring.staged.stages):
            apart = len({self._updated.get(x, x) for x in stage.inputs}) == len(stage.inputs)
            if self._switched and stage.label and stage.digest and apart:
                self.offered[self._wiring.key(number)] = number
        _lent.update(dict.fromkeys(self.offered, self))

    def __call__(self, values: list[jax.Array], steps: int) -> tuple[int, list[Any], list[Any], list[np.ndarray]]:
        """The number of steps tried, the worlds before and after the last of them, and every step's rows."""
        switches = [_number(steps, self._wiring.device), *[self._on] * len(self._wiring.staged.stages)]
        tried, before, after, rows, _ = self._parts(
            self.code.result()(*switches, *self._rows, *values, *self._standing)
        )
        world = values[: len(self._wiring.world)]
        return int(tried), self._whole(world, before), self._whole(world, after), list(map(np.asarray, rows))

    def alone(self, number: int, *inputs: jax.Array) -> list[Any]:
        """One stage's results."""
        wiring, stages = self._wiring, self._wiring.staged.stages
        values = list(self._blank)
        for place, array in zip(stages[number].inputs, inputs, strict=True):
            values[self._updated.get(place, place)] = array
        switches = [self._on if each == number else self._off for each in range(len(stages))]
        _, _, after, rows, exported = self._parts(self.code.result()(self._on, *switches, *self._rows, *values))
        made = dict(zip([*self._exported, *(wiring.world[x] for x in self._changing)], exported + after, strict=True))
        for x in stages[number].outputs:
            if x not in made or len(made[x]) != wiring.shape(x).shape[0]:
                part = np.asarray(made[x])[:1] if x in made else np.asarray(rows[wiring.rows.index(x)])[0]
                made[x] = jax.device_put(part.copy(), wiring.device)
        return [made[x] for x in stages[number].outputs]

    @functools.cached_property
    def _blank(self) -> list[jax.Array]:
        given = [np.zeros(x.shape, x.dtype) for x in map(self._wiring.shape, range(self._given))]
        return [*jax.device_put(given, self._wiring.device), *self._standing]

    def _parts(self, results: Sequence[Any]) -> Any:
        ends = np.cumsum([1, len(self._changing), len(self._changing), len(self._rows), len(self._exported)]).tolist()
        return results[0], *(list(results[first:last]) for first, last in zip(ends, ends[1:], strict=False))

    def _whole(self, world: Sequence[Any], changed: Sequence[Any]) -> list[Any]:
        new = dict(zip(self._changing, changed, strict=True))
        return [new.get(place, old) for place, old in enumerate(world)]

    def _switched_off(self, stage: Stage, given: list[jax.Array], *inputs: jax.Array) -> list[jax.Array]:
        taken = dict(zip(stage.inputs, inputs, strict=True))
        return [taken[self._updated[x]] if x in self._updated else given[x] for x in stage.outputs]

    def _loop(self, steps: jax.Array, *arguments: jax.Array) -> list[jax.Array]:
        wiring, stages, rest = self._wiring, self._wiring.staged.stages, iter(arguments)
        switches, rows = [next(rest) for _ in stages], [next(rest) for _ in self._rows]
        given = list(rest)

        def step(carry: Any) -> Any:
            tried, _, _, now, rows, _ = carry
            # XLA would copy the world twice to keep the old one. It cannot see through this copy, and makes no other.
            before, now = lax.optimization_barrier(([jnp.where(steps > 0, x, jnp.zeros_like(x)) for x in now], now))
            values, short = self._whole(given[: self._given], now), jnp.bool_(False)
            for stage, switch in zip(stages, switches, strict=True):
                function, inputs = stage.batched(wiring.varies), [values[x] for x in stage.inputs]
                if self._switched:
                    # A stage with effects must not have them in a step that will be made again.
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
            after = wiring.next(values)
            return (
                tried + 1,
                short,
                before,
                [after[x] for x in self._changing],
                rows,
                [values[x] for x in self._exported],
            )

        first = [given[place] for place in self._changing]
        start = (jnp.int32(0), jnp.bool_(False), first, first, rows, [given[x] for x in self._exported])
        tried, _, *results = lax.while_loop(lambda carry: (carry[0] < steps) & ~carry[1], step, start)
        return [tried, *jax.tree.leaves(results)]
