"""Compiling a model for a request, and running batches with it. Buffers grow here, on the host."""

import math
import threading
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import psutil

from jaxepi.arrays import compiling, faults
from jaxepi.arrays.blocks import split
from jaxepi.arrays.faults import Faults
from jaxepi.arrays.random import Stream
from jaxepi.engine import histories, parameters, recording, tables
from jaxepi.engine.jobs import Batch, Jobs, Request
from jaxepi.engine.model import Model
from jaxepi.engine.replicate import Inputs, Outcome, Replicate
from jaxepi.engine.step import Moment, Stepper
from jaxepi.processes.context import Plan, Usage
from jaxepi.processes.tallies import Column

_PROGRAMS_KEPT = 16
_CACHE_SLOTS = 200_000
_LOOKING_UP = threading.Lock()


def program_for(model: Model, request: Request) -> "Program":
    """The model's program for a request, made on first use."""
    with _LOOKING_UP:
        program = model._programs.pop(request, None) or Program(model, request)
        model._programs[request] = program
        if len(model._programs) > _PROGRAMS_KEPT:
            del model._programs[next(iter(model._programs))]
        return program


class Program:
    """A model and a request.

    Attributes:
        outputs: the names of the series, in order.
        flows: those of them that count events in a step.
        groups: for each series that `by` adds, its output, attribute and level.
    """

    def __init__(self, model: Model, request: Request) -> None:
        recording.check(request)
        self._request, self._defaults = request, model._defaults
        found = self._found = model._found
        definition = self._definition = found.definition
        self._by, self._monitor = recording.factors(definition, request.by), recording.monitor(definition, request)
        monitored = tuple(layer for layer, _ in request.monitor)
        seen = {*found.usage.read, *monitored, *(definition.layers if "spells" in request.histories else ())}
        room = {"people": found.people}
        for name, dynamics in found.dynamics.items():
            if name in seen or name not in found.streamed:
                room |= {f"{name}/{buffer}": length for buffer, length in dynamics.capacities().items()}
        self._capacities = room | histories.capacities(request, room)
        # A saved state may be continued by a model that reads the time in a state.
        self._timed = found.usage.time_in_state or request.keep_state
        columns = recording.kept(self._columns(), request.outputs, monitored)
        self.outputs = tuple(column.name for column in columns)
        self.flows = frozenset(column.name for column in columns if column.output in found.flows)
        self.groups = {column.name: tuple(column) for column in columns if column.attribute is not None}
        self._executables: dict[Any, Any] = {}
        self._lock = threading.Lock()

    @property
    def bytes_per_run(self) -> int:
        """Roughly the working memory of one run."""
        return self._bytes(self._capacities)

    def _bytes(self, room: Mapping[str, int]) -> int:
        times = self._request.last - self._request.first + 1
        return (
            room["people"] * (60 + 12 * len(self._definition.columns))
            + sum(length * (250 if name.endswith("new") else 50) for name, length in room.items() if "/" in name)
            + 16 * times * (len(self.outputs) + len(room))
        )

    @property
    def cache_batch(self) -> int:
        """The quickest width of batch on a CPU core: wide enough to spread overheads, and still in its cache."""
        slots = sum(length for name, length in self._capacities.items() if name == "people" or name.endswith("/ties"))
        return min(32, 2 ** max((_CACHE_SLOTS // slots).bit_length() - 1, 0))

    def run(self, jobs: Jobs, width: int, device: Any = None) -> Batch:
        """Run at most `width` jobs as one batch. If a buffer overflows, run them again with more room."""
        device = device or jax.local_devices()[0]
        if jobs.start is not None:
            tables.require_continuable(jobs.start, self._found)
            self._grow(self._capacities, tables.needs(jobs.start), width)
        while True:
            room = self._capacities
            arguments = jax.device_put(self.arguments(jobs, width, room), device)
            outcome = jax.device_get(self._executable(room, arguments, device)(*arguments))
            needs, error = faults.worst(outcome.reports)
            if not self._grow(room, needs, width):
                break
        if error:
            raise ValueError(error)
        return self._batch(jax.tree.map(lambda array: array[: len(jobs)], outcome))

    def arguments(self, jobs: Jobs, width: int, room: Mapping[str, int] | None = None) -> tuple[Any, ...]:
        """The arguments of `function` for some jobs, the last of which is repeated to fill the batch."""
        start = None
        if jobs.start is not None:
            start = tables.restored(jobs.start, len(jobs), self._definition, room or self._capacities, self._timed)
        params = {name: parameters.on_device(jobs.params[name], default) for name, default in self._defaults.items()}
        inputs = Inputs(np.asarray(jobs.replicate, np.int32), np.asarray(jobs.at, np.int32), params, start)
        rows = np.minimum(np.arange(width), len(jobs) - 1)
        return Stream.from_seed(jobs.seed), self._definition.columns, jax.tree.map(lambda array: array[rows], inputs)

    def function(self, room: Mapping[str, int] | None = None) -> Any:
        """The pure function that runs a batch."""
        replicate = self._replicate(room or self._capacities, self.outputs)
        return jax.vmap(replicate.__call__, in_axes=(None, None, 0))

    def _replicate(self, room: Mapping[str, int], outputs: tuple[str, ...], planned: bool = True) -> Replicate:
        found, definition = self._found, self._definition
        infectors = found.usage.infectors or "transmissions" in self._request.histories
        dynamics = found.dynamics if planned else {}
        plan = Plan(
            definition.labels,
            definition.newcomers,
            definition.layers,
            dynamics,
            found.streamed,
            room,
            self._by,
            infectors,
        )
        return Replicate(Stepper(definition, plan, Usage()), self._request, outputs, self._monitor, self._timed)

    def _columns(self) -> list[Column]:
        """Every output that the request could keep."""
        found = self._found
        if not (self._by or self._request.monitor):
            return [Column(name) for name in found.stocks + found.flows]
        room = {"people": found.people} | {f"{name}/ties": 32 for name in self._definition.layers}
        replicate, columns = self._replicate(room, (), planned=False), list[Column]()

        def both(people: Any, params: Any, time: Any) -> None:
            stepper, moment = replicate.stepper, Moment(Stream.from_seed(0), time, params, Faults())
            first = stepper.start(stepper.blank(people, {}, timed=True), moment)
            columns.extend({**replicate.measure(stepper.step(first._world, moment)), **first._flows})

        params = {name: parameters.on_device(value, value) for name, value in self._defaults.items()}
        jax.eval_shape(both, self._definition.columns, params, np.int32(1))
        return sorted(columns, key=lambda column: column.attribute is not None)

    def _executable(self, room: Mapping[str, int], arguments: Any, device: Any) -> Any:
        inputs = arguments[2]
        key = (tuple(room.items()), inputs.at.shape, inputs.start is None, device)
        with self._lock:
            if key not in self._executables:
                function = jax.jit(self.function(room), compiler_options=compiling.options(device))
                self._executables[key] = function.lower(*arguments).compile()
            return self._executables[key]

    def _grow(self, room: Mapping[str, int], needs: Mapping[str, int], width: int) -> bool:
        """Make room for these needs, if `room` fell short of them."""
        needs = {name: need for name, need in needs.items() if name in room}
        larger = faults.grown(room, needs)
        if larger is None:
            return False
        if not self._found.usage.arrivals:
            larger["people"] = room["people"]
        # More people will have more ties, which the run that just overflowed could not show.
        growth = larger["people"] / room["people"]
        for name in larger.keys() - {"people"}:
            larger[name] = max(larger[name], math.ceil(room[name] * growth))
        if width * self._bytes(larger) > psutil.virtual_memory().total:
            name = max(needs, key=lambda name: needs[name] / room[name])
            raise MemoryError(
                f"The run needs room for {needs[name]:,} in {name!r}, and a batch of {width} would not fit in memory. "
                "If that growth is meant, give a smaller batch_size."
            )
        with self._lock:
            if any(need > self._capacities[name] for name, need in needs.items()):
                self._capacities = {name: max(length, self._capacities[name]) for name, length in larger.items()}
                self._executables.clear()
        return True

    def _batch(self, outcome: Outcome) -> Batch:
        definition, last, series = self._definition, self._request.last, split(outcome.series)
        batch = Batch(
            {name: np.ascontiguousarray(series[name]) for name in self.outputs if name in series},
            outcome.summary,
            {name: tables.history(name, outcome.logs[name], definition, last) for name in self._request.histories},
        )
        if outcome.world is None:
            return batch
        return replace(batch, state=tables.saved(outcome.world, definition, last, self._found.usage.read))
