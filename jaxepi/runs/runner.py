"""Running a batch of jobs from its start to its end, and keeping what a request asks for."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxepi import dates, machine, messages
from jaxepi.arrays.random import Stream
from jaxepi.compiling.program import Batching, cache_width
from jaxepi.compiling.run import Run
from jaxepi.engine import checkpoints, parameters
from jaxepi.engine.checking import CHECKS, Checker, table_of_checks
from jaxepi.engine.engine import PAST_TIES, TakeOver, engine_for
from jaxepi.engine.histories import RECORDERS
from jaxepi.engine.model import Model, blueprint_of
from jaxepi.engine.request import Request, series_for
from jaxepi.processes.turn import Inputs, World
from jaxepi.runs import tables
from jaxepi.runs.jobs import Batch, Jobs, changing_times, gathered, some
from jaxepi.runs.summary import Summary
from jaxepi.runs.worlds import Worlds


class Runner:
    """A model and a request. Making one checks the request, and compiles nothing.

    Attributes:
        outputs: the names of the series, or of the summary's values.
        bytes_per_run, bytes_kept: roughly the memory of one run on its device, and of its series on the host.
        cache_width: the quickest width of batch on a CPU core.
    """

    def __init__(self, model: Model, request: Request) -> None:
        self.model, self.request, self._blueprint = model, request, blueprint_of(model)
        self.series, self._times = series_for(self._blueprint, request), range(request.first, request.last + 1)
        self._types = {column.name: kind for column, kind in self.series.columns.items()}
        self.summary = Summary(request.summary, self._types, self._times) if request.summary else None
        self.outputs = self.summary.names if self.summary else tuple(self._types)
        self.engine = engine_for(self._blueprint, request, self.series)
        capacities = self.engine.program.capacities
        self.bytes_per_run, self.bytes_kept = self.engine.bytes_per_run, 8 * len(self._times) * len(self._types)
        self._widest: dict[Any, int] = {}
        self.cache_width = cache_width(capacities)
        self._checker = Checker(self._blueprint, request.checks) if request.checks else None
        self._placed: dict[tuple[str, Any], tuple[np.ndarray, jax.Array]] = {}

    def run(self, jobs: Jobs, batching: Batching, progress: Callable[[float], Any] = lambda runs: None) -> Batch:
        """Run any number of jobs, a batch at a time. After each segment, `progress` is told how many runs it made."""
        pieces, done = [], 0
        while done < len(jobs):
            fitting = self.fitting(batching)
            rows = range(done, min(done + fitting.width, len(jobs)))
            try:
                pieces.append((rows, (self._leg if jobs.leg else self._batch)(some(jobs, rows), fitting, progress)))
                done = rows.stop
            except Exception as error:
                self.halve(fitting, error)
        return pieces[0][1] if len(pieces) == 1 else gathered(pieces)

    def fitting(self, batching: Batching) -> Batching:
        """`batching`, with a smaller width if its device has run out of memory before."""
        return batching._replace(width=min(batching.width, self._widest.get(batching.device, batching.width)))

    def halve(self, batching: Batching, error: Exception) -> None:
        """Halve the width of later batches if `error` means out of memory, and otherwise raise it."""
        if not machine.is_out_of_memory(error):
            raise error
        if batching.width == 1:
            raise MemoryError(
                f"One replicate does not fit on {batching.device}. Use fewer people or histories."
            ) from error
        if self.fitting(batching).width == batching.width:
            self._widest[batching.device] = half = -(-batching.width // 2)
            messages.say(f"a batch of {batching.width:,} ran out of memory, so the run goes on in batches of {half:,}.")

    def compiled_bytes(self, batching: Batching) -> int:
        """The peak memory of a batch as XLA reports it, or 0 if the device does not."""
        width, blueprint, declared = batching.width, self._blueprint, self._blueprint.definition.parameters
        params = {name: parameters.on_device(each.default, each) for name, each in declared.items()}
        params |= dict.fromkeys([dates.CLOCK] * blueprint.dated, np.ones(4, np.float32))
        params = {name: np.broadcast_to(value, (width, *value.shape)) for name, value in params.items()}
        arguments = self.engine.arguments(Stream.of_replicates(0, np.arange(width)), params, batching.device)
        return Run(self.engine.program, *arguments, batching, self.request.last).compiled_bytes()

    def _batch(self, jobs: Jobs, batching: Batching, progress: Callable[[float], Any]) -> Batch:
        request, definition, width, runs = self.request, self._blueprint.definition, batching.width, len(jobs)
        # The last job is repeated to fill the batch.
        rows = np.minimum(np.arange(width), runs - 1)
        series = self.no_series(width, len(self._times))
        recorders = {name: RECORDERS[name](self._blueprint, request, self.series) for name in request.histories}

        def each_run(tree: Any) -> Any:
            return jax.tree.map(lambda array: np.broadcast_to(array, (width, *array.shape[1:]))[:runs], tree)

        def keep(times: range, seen: Any) -> None:
            outputs, histories = seen
            add_outputs(series, outputs, times.start - request.first)
            for name, observed in histories.items():
                arrays, structure = jax.tree.flatten(observed)
                for time, *step in zip(times, *arrays, strict=True):
                    recorders[name].add(time, jax.tree.unflatten(structure, each_run(step)))
            progress(runs * len(times) / len(self._times))

        run = Run(
            self.engine.program, *self.arguments(jobs, rows, request.first, batching.device), batching, request.last
        )
        if jobs.start is None:
            keep(range(1, 2), run.begin())
        else:
            self._resume(run, {name: tables.take(table, rows) for name, table in jobs.start.items()})
            for recorder in recorders.values():
                recorder.resume(each_run(run.world))
        changes = {time - 1 for time in changing_times(jobs) if request.first < time <= request.last}
        checked = np.flatnonzero(jobs.replicate <= (request.checks.replicates if request.checks else -np.inf))
        checks, rows_checked, last = (
            request.checks.times if request.checks and len(checked) else (),
            [],
            dict[str, Any](),
        )
        stops = {request.last, *changes, *checks, *(time for each in recorders.values() for time in each.stops)}
        for stop in sorted(stops):
            for times, seen in run.advance(stop):
                keep(times, seen)
            for recorder in (each for each in recorders.values() if stop in each.stops):
                recorder.add(stop, each_run(run.world))
            if self._checker and stop in checks:
                first = np.flatnonzero(jobs.replicate == 1)
                rows_checked += self._checker.rows(stop, each_run(run.world), checked, first, last)
            if stop in changes:
                run.give(self.arguments(jobs, rows, stop + 1, batching.device)[1])
        state = {}
        if request.keep_state:
            past = jax.tree.map(lambda x: np.asarray(x[0]), run.apply(PAST_TIES)) if self.engine.traced else {}
            world = each_run(run.world._replace(ties=run.world.ties | past))
            state = checkpoints.saved(world, definition, request.last, self._blueprint.survey.usage.read)
        return Batch(
            {name: values[:runs] for name, values in (self.summary(series) if self.summary else series).items()},
            {name: recorder.table() for name, recorder in recorders.items()}
            | ({CHECKS: table_of_checks(rows_checked)} if rows_checked else {}),
            state,
        )

    def _leg(self, jobs: Jobs, batching: Batching, progress: Callable[[float], Any]) -> Batch:
        assert jobs.leg is not None
        (before, parents, until), rows = jobs.leg, np.minimum(np.arange(batching.width), len(jobs) - 1)
        time = before.time if before else 0
        blank, inputs = self.arguments(jobs, rows, 1, batching.device)
        world = before.of(parents[rows], batching.device) if before else blank
        run, series = (
            Run(self.engine.program, world, inputs, batching, self.request.last),
            self.no_series(len(rows), until - time),
        )
        if before:
            run.time, run.capacities = time, before.capacities
        else:
            add_outputs(series, run.begin()[0], 0)
        for times, seen in run.advance(until):
            add_outputs(series, seen[0], times.start - time - 1)
            progress(len(jobs) * len(times) / len(self._times))
        after = Worlds(run.on_device, until, run.capacities, len(jobs), len(rows))
        return Batch({name: values[: len(jobs)] for name, values in series.items()}, worlds=(after,))

    def no_series(self, runs: int, steps: int) -> dict[str, np.ndarray]:
        """Zeros for each output."""
        return {name: np.zeros((runs, steps), kind) for name, kind in self._types.items()}

    def arguments(self, jobs: Jobs, rows: np.ndarray, time: int, device: Any) -> tuple[World, Inputs]:
        """The blank world of some jobs, and their inputs at a time.

        Only parameters that changed are sent to the device.
        """
        period, found, declared = (jobs.at[rows] <= time).sum(1) - 1, {}, self._blueprint.definition.parameters
        changed: dict[str, np.ndarray] = {}
        for name in (*declared, *[dates.CLOCK] * self._blueprint.dated):
            values = jobs.params[name][rows, period]
            values = parameters.on_device(values, declared[name]) if name in declared else values.astype(np.float32)
            last = self._placed.get((name, device))
            if last is not None and np.array_equal(values, last[0]):
                found[name] = last[1]
            else:
                changed[name] = values
        stream = Stream.of_replicates(jobs.seed, jobs.replicate[rows])
        stream = stream if jobs.streams is None else Stream(*jobs.streams[rows, period].T)
        stream, sent = jax.device_put((stream, changed), device)
        self._placed |= {(name, device): (values, sent[name]) for name, values in changed.items()}
        return self.engine.arguments(stream, found | sent, device)

    def _resume(self, run: Run, state: Any) -> None:
        checkpoints.require_continuable(state, self._blueprint)
        time, engine = self.request.first - 1, self.engine
        needs = checkpoints.needs(state, time)
        capacities, _ = engine.program.holding(
            run.capacities, needs, {key: round(1.25 * x) for key, x in needs.items()}
        )
        world = checkpoints.restored(state, self._blueprint, self.request, engine.blank(capacities))
        run.resume(world, time, capacities)
        if self.request.new_layers:
            run.apply(TakeOver(self.request.new_layers))


def add_outputs(series: dict[str, np.ndarray], outputs: Any, place: int) -> None:
    """Add a segment's outputs to the (runs, times) series that are kept, from some place on."""
    for block in outputs:
        values = np.asarray(block.values)
        for column, name in enumerate(block.names):
            if name in series:
                series[name][:, place : place + len(values)] += values[..., column].T
