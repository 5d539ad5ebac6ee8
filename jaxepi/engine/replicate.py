"""One whole replicate as a pure function: the start, a scan over the steps, and what is kept of them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxepi import checks
from jaxepi.arrays.blocks import Blocks, split, stacked
from jaxepi.arrays.faults import Faults, Report
from jaxepi.arrays.random import Stream
from jaxepi.engine import histories, mistakes
from jaxepi.engine.jobs import Request
from jaxepi.engine.step import Moment, Stepper
from jaxepi.processes.context import World
from jaxepi.processes.state import State
from jaxepi.processes.tallies import Amount, Column, settle


class Inputs(NamedTuple):
    """One replicate's share of `Jobs`. `start` is the saved world, if the run continues."""

    replicate: Any
    at: Any
    params: Mapping[str, Any]
    start: World | None


class Outcome(NamedTuple):
    """What comes back to the host. `world` is the final one, if it is kept."""

    series: Blocks
    summary: dict[str, Any]
    logs: Any
    world: World | None
    reports: list[Report]


@dataclass(frozen=True)
class Replicate:
    """A model, a request and a set of capacities, ready to trace.

    Attributes:
        outputs: the names of the series to keep.
        monitor: the network statistics of a state, by output.
        timed: whether the time at which people entered their state is kept.
    """

    stepper: Stepper
    request: Request
    outputs: tuple[str, ...]
    monitor: Callable[[State], Mapping[Column, Amount]]
    timed: bool

    def __call__(self, root: Stream, columns: Mapping[str, jax.Array], inputs: Inputs) -> Outcome:
        stepper, request, stream = self.stepper, self.request, root.at(inputs.replicate)
        layers = tuple(stepper.plan.layers)
        logs = histories.empty(stepper.definition, request, stepper.plan.capacities)

        def moment(time: jax.Array) -> Moment:
            period = 0 if len(inputs.at) == 1 else (inputs.at <= time).sum() - 1
            return Moment(stream, time, {name: values[period] for name, values in inputs.params.items()}, Faults())

        def step(world: World, time: jax.Array) -> tuple[World, Any]:
            now = moment(time)
            sim = stepper.step(world, now)
            row = self._row(sim)
            # Adding zeros of the first row's types gives every output a place, and one type at all times.
            row = {name: row.get(name, 0) + jnp.zeros_like(first.get(name, np.int32(0))) for name in self.outputs}
            # A run that continues has logged no tie yet, so its first step finds none in place.
            ties = {name: each._replace(end=each.end * (time > request.first)) for name, each in world.ties.items()}
            before = world if inputs.start is None else world._replace(ties=ties)
            return histories.record(request, layers, before, sim._world, time), (stacked(row), now.faults.report())

        first: dict[str, jax.Array] = {}
        once = moment(jnp.int32(1))
        if inputs.start is None:
            sim = stepper.start(stepper.blank(columns, logs, self.timed), once)
            first, world = self._row(sim), histories.record(request, layers, None, sim._world, once.time)
        else:
            world = inputs.start._replace(logs=logs)
        times = jnp.arange(max(request.first, 2), request.last + 1, dtype=jnp.int32)
        world, (series, report) = lax.scan(step, world, times)
        for name, log in world.logs.items():
            once.faults.need(f"log/{name}", log.size)
        if inputs.start is None:
            series = {
                names: jnp.vstack([jnp.array([first.get(name, 0) for name in names], block.dtype), block])
                for names, block in series.items()
            }
        return Outcome(
            series if request.summary is None else {},
            summarised(request, split(series)),
            world.logs,
            world._replace(logs={}) if request.keep_state else None,
            [once.faults.report(), report],
        )

    def measure(self, sim: State) -> dict[Column, Amount]:
        """Every output at the end of a step."""
        return {**self.stepper.outputs(sim), **sim._flows, **self.monitor(sim)}

    def _row(self, sim: State) -> dict[str, jax.Array]:
        return settle({each.name: amount for each, amount in self.measure(sim).items() if each.name in self.outputs})


def summarised(request: Request, series: Mapping[str, jax.Array]) -> dict[str, jax.Array]:
    """The request's summary of one replicate's series, to which the times are added."""
    if request.summary is None:
        return {}
    with mistakes.explained("summary"):
        found = request.summary(_Series(series, time=jnp.arange(request.first, request.last + 1)))
        if not isinstance(found, Mapping) or not found or any(jnp.ndim(value) for value in found.values()):
            raise TypeError('it must return a mapping of names to single numbers, as in {"peak": out["i_num"].max()}.')
        return {str(name): jnp.asarray(value) for name, value in found.items()}


class _Series(dict[str, jax.Array]):
    def __missing__(self, name: str) -> jax.Array:
        raise ValueError(checks.unknown("output", name, self))
