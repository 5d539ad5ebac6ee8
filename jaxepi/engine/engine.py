"""A model's `init` and `step` as a program, with what is recorded of each step."""

import functools
import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxepi import machine
from jaxepi.arrays import slots
from jaxepi.arrays.kinds import Array, PyTree
from jaxepi.arrays.random import Stream
from jaxepi.compiling.digests import digest
from jaxepi.compiling.program import INIT, STEP, Capacities, Program
from jaxepi.compiling.run import shared
from jaxepi.dates import CLOCK
from jaxepi.engine import runtime_checks
from jaxepi.engine.blueprint import Blueprint
from jaxepi.engine.histories import RECORDERS
from jaxepi.engine.request import Request, Series, series_for
from jaxepi.engine.step import Stepper, blank
from jaxepi.network import pairsets
from jaxepi.network.formula.monitor import among
from jaxepi.network.layer import TieSlots
from jaxepi.network.moves import Mover, faults_of
from jaxepi.processes import contacts, moving
from jaxepi.processes.context import StepContext
from jaxepi.processes.setup import Setup, Usage
from jaxepi.processes.tallies import Amounts, Block, Column, settle
from jaxepi.processes.world import Inputs, World

PAST_TIES = "past ties"
"""The `Program` key of the function that draws in full the layers that are traced on demand, for a checkpoint."""

_MOST_KEPT, _MOST_BYTES_KEPT = 16, 2**28
_BYTES_A_DRAWN_PAIR = 16

# Engines outlive their models for a while, so that an edited model can borrow their stages.
_kept: list["Engine"] = []
_keeping = threading.Lock()


@dataclass(frozen=True)
class TakeOver:
    """The `Program` key of the function that adapts a checkpoint's ties to `layers`, which have changed since."""

    layers: tuple[str, ...]


def engine_for(blueprint: Blueprint, request: Request, series: Series) -> "Engine":
    """An engine that computes all that a request keeps: the model's latest that does, or a new one.

    Every engine computes all the outputs that are not split by group, so choosing among those needs no compiling.
    """
    wanted = Engine(blueprint, request, series)
    with _keeping:
        engine = next((each for each in _kept if each.key == wanted.key and wanted.groups <= each.groups), wanted)
        _kept[:] = [engine, *(each for each in _kept if each is not engine)][:_MOST_KEPT]
        while len(_kept) > 2 and sum(x.bytes_per_run for x in _kept) > _MOST_BYTES_KEPT:
            _kept.pop()
        return engine


def identity(blueprint: Blueprint, request: Request | None = None) -> str:
    """A digest of the program that runs for a request, and of its data. It is the same in any process."""
    series = series_for(blueprint, request := request or Request(1, 1))
    kept, exact = engine_for(blueprint, request, series), Engine(blueprint, request, series)
    return (kept if kept.groups == exact.groups else exact).identity


def _to_be_built(blueprint: Blueprint, request: Request) -> set[str]:
    """The layers that this request needs in slots, though the model does not."""
    spells, found = any(RECORDERS[name].needs_ties for name in request.histories), set(request.saved_ties)
    for name in blueprint.unbuilt:
        if blueprint.dynamics[name].index:
            found |= {name} if spells or request.keep_state or name in dict(request.monitor) else set()
        elif spells and blueprint.trace.usage.layers.windows.get(name):
            # A step's ties are not settled while they can still be traced, and spells must have those that were.
            found.add(name)
    return found


class Engine:
    """A model, with what is to be recorded of each step.

    Its functions take `(world, inputs)` and give `(world, (outputs, histories), signals)`, for one replicate.

    Attributes:
        key: the model, and what is recorded besides `groups`.
        groups: the outputs by group that it computes.
        traced: the layers that are drawn on demand and traced back in time.
    """

    def __init__(self, blueprint: Blueprint, request: Request, series: Series) -> None:
        self.blueprint, self.series, self._complete = blueprint, series, request.keep_state
        self._recorders = {name: RECORDERS[name] for name in request.histories if RECORDERS[name].observe}
        self._unbuilt, dynamics = blueprint.unbuilt - _to_be_built(blueprint, request), blueprint.dynamics
        recorded = (series.by, request.monitor, series.monitors, list(self._recorders), self._complete, self._unbuilt)
        self.key = blueprint, digest(recorded, jax.dtypes.canonicalize_dtype(float))
        self.groups = {column for column in series.columns if column.attribute is not None}
        self._on_demand = sorted(name for name in self._unbuilt if dynamics[name].independent)
        memory, spells = blueprint.trace.usage.layers.windows, any(each.needs_ties for each in self._recorders.values())
        self.traced = [name for name in self._on_demand if memory.get(name)]
        capacities = {"people": blueprint.trace.people}
        for name in dynamics:
            own = dynamics[name].capacities()
            if name in self._on_demand:
                # Its ties are drawn in full only for the record.
                wanted = {"ties": spells or name in series.monitors, "saved": self._complete and name in self.traced}
                own = {buffer: own["ties"] for buffer in wanted if wanted[buffer]}
            elif name in self._unbuilt:
                own = {}
            capacities |= {f"{name}/{buffer}": length for buffer, length in own.items()}
        self.program = Program(repr(blueprint.name), self.function, capacities, self._resized, lends=True)
        self._shared: dict[Any, Any] = {}

    def blank(self, capacities: Capacities) -> World:
        """One replicate's world before its start."""
        definition, usage = self.blueprint.definition, self.blueprint.trace.usage
        return blank(definition, capacities, usage, complete=self._complete, traced=self.traced)

    def arguments(self, stream: Stream, params: Mapping[str, Array], device: jax.Device) -> tuple[World, Inputs]:
        """A batch's blank world, and its inputs."""
        if device not in self._shared:
            self._shared[device] = jax.device_put(self._data(), device)
        world, movers = self._shared[device]
        return world, Inputs(stream, params, movers)

    def function(self, key: Any, capacities: Capacities) -> Callable[[World, Inputs], PyTree]:
        """The pure function for INIT, STEP, PAST_TIES or a `TakeOver`.

        Trace it at once, before the user's variables can change.
        """
        definition, usage = self.blueprint.as_built()[1], self.blueprint.trace.usage
        details = any(each.needs_details for each in self._recorders.values())
        stepper = Stepper(definition, Setup(capacities, usage, True, self._unbuilt, self.series.by, details), Usage())

        def step(world: World, inputs: Inputs) -> PyTree:
            with self.blueprint.tracing_afresh():
                ctx = (stepper.init if key == INIT else stepper.step)(world, inputs)
                amounts, ctx = stepper.outputs(ctx), moving.finished(ctx)
            seen = self._outputs(amounts, ctx), {name: each.observe(ctx) for name, each in self._recorders.items()}
            return ctx.world._replace(time=world.time + 1), seen, ctx.faults.signals()

        def take_over(world: World, inputs: Inputs) -> PyTree:
            ctx = stepper.begun(world, inputs, starting=False)
            for name in key.layers:
                ctx = moving.move(ctx, name, "take_over")
            return ctx.world, None, ctx.faults.signals()

        def past_ties(world: World, inputs: Inputs) -> PyTree:
            ctx = stepper.begun(world, inputs, starting=False)
            return world, {name: moving.past_ties(ctx, name) for name in self.traced}, ctx.faults.signals()

        if key not in (INIT, STEP):
            return past_ties if key == PAST_TIES else take_over
        return runtime_checks.guarded(step) if self.blueprint.trace.risky else step

    def default_parameters(self, width: int) -> dict[str, np.ndarray]:
        """The model's own parameters, for a batch."""
        params = {name: x for name, x in self.blueprint.on_device.items() if name != CLOCK or self.blueprint.dated}
        return {name: np.broadcast_to(value, (width, *value.shape)) for name, value in params.items()}

    @functools.cached_property
    @machine.own_settings()
    def identity(self) -> str:
        """See `identity`."""
        world, movers = self._data()
        arguments = world, Inputs(Stream.of_replicates(0, [0]), self.default_parameters(1), movers)
        traced = (self.program.traced(key, self.program.capacities, lambda: arguments, None) for key in (INIT, STEP))
        definition = self.blueprint.definition
        levels = definition.labels, {name: each.levels for name, each in definition.parameters.items()}
        of_ties = [each.levels for attributes in definition.tie_attributes.values() for each in attributes.values()]
        return digest([each.identity for each in traced], world, movers, levels, of_ties)

    @functools.cached_property
    def bytes_per_run(self) -> int:
        """A rough estimate of one replicate's working memory, made without allocating its ties."""
        capacities = self.program.capacities
        world = self.blank({name: length if name == "people" else 1 for name, length in capacities.items()})
        held = _bytes(world) + sum(
            _bytes(ties) * capacities[f"{name}/{buffer}"]
            for buffer, layers in (("ties", world.ties), ("past", world.past))
            for name, ties in layers.items()
        )
        drawn = sum(size for key, size in capacities.items() if key.endswith(("new", "offers", "neighbours", "pairs")))
        return machine.WORKING_COPIES * held + _BYTES_A_DRAWN_PAIR * drawn

    def _data(self) -> tuple[World, dict[str, Mover]]:
        movers = {name: Mover.of(name, dynamics) for name, dynamics in self.blueprint.dynamics.items()}
        return shared((self.blank(self.program.capacities), movers))

    def _outputs(self, stocks: Amounts, ctx: StepContext) -> Any:
        amounts = {**stocks, **ctx.flows}
        wanted = self.groups | {Column(x.output) for x in amounts}
        found = settle({x: parts for x, parts in amounts.items() if not wanted.isdisjoint(x.columns)})
        for name, monitor in self.series.monitors.items():
            with ctx.faults.stage(f"the monitor of {name}"):
                pairs = contacts.current(ctx, name)
                people = among(ctx.people(ctx.world.columns), ctx.model.rules[name].eligible, pairs)
                values = monitor(people, *pairs, faults_of(ctx.faults, name))
            # A statistic that a formula has twice is reported once.
            names = [f"{name}.{x}" if x not in monitor.names[:place] else "" for place, x in enumerate(monitor.names)]
            found.append(Block(tuple(names), values))
        return found

    def _resized(self, world: World, capacities: Capacities) -> World:
        people = capacities["people"]
        return world._replace(
            active=slots.padded(world.active, people, False),
            ids=slots.padded(world.ids, people, -1),
            columns={name: slots.padded(x, people) for name, x in world.columns.items()},
            ties={name: pairsets.resized(ties, capacities[f"{name}/ties"]) for name, ties in world.ties.items()},
            past={name: pairsets.resized(ties, capacities[f"{name}/past"]) for name, ties in world.past.items()},
        )


def _bytes(arrays: World | TieSlots) -> int:
    return sum(np.asarray(each).nbytes for each in jax.tree.leaves(arrays))
