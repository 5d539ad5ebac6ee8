"""Running a batch of jobs from its start to its end, and keeping what a request asks for."""

from collections.abc import Callable, Iterator

import jax
import numpy as np
import pandas as pd

from jaxepi import dates, machine, messages
from jaxepi.arrays.random import Stream
from jaxepi.compiling.program import Batching, cache_width
from jaxepi.compiling.run import Run
from jaxepi.compiling.wiring import widened
from jaxepi.engine import checkpoints, parameters
from jaxepi.engine.engine import PAST_TIES, TakeOver, engine_for
from jaxepi.engine.layer_checks import Checker
from jaxepi.engine.model import Model, blueprint_of
from jaxepi.engine.request import Request, series_for
from jaxepi.processes.world import Inputs, World
from jaxepi.runs import tables
from jaxepi.runs.jobs import Batch, Jobs, changing_times, gathered, results_of, some
from jaxepi.runs.recording import Recording
from jaxepi.runs.summary import Summary
from jaxepi.runs.worlds import Worlds
from jaxepi.storage import Tables

# A batch is given up if making its unfinished runs again would take at most this share of the work of going on.
_WORTH_GIVING_UP = 0.6


class Runner:
    """A model and a request. Making one checks the request, and compiles nothing.

    Attributes:
        outputs: the names of the series, or of the summary's values.
        bytes_per_run, bytes_kept: roughly the memory of one run on its device, and of its series on the host.
        cache_width: the quickest width of batch on a CPU core.
        can_end: whether the model says when a replicate is over.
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
        self._widest: dict[jax.Device, int] = {}
        self.can_end = self._blueprint.definition.stop_when is not None
        self.cache_width = cache_width(capacities)
        self._checker = Checker(self._blueprint, request.checks) if request.checks else None
        self._placed: dict[tuple[str, jax.Device], tuple[np.ndarray, jax.Array]] = {}

    def run(self, jobs: Jobs, batching: Batching, progress: Callable[[float], object] = lambda runs: None) -> Batch:
        """Run any number of jobs, a batch at a time. After each segment, `progress` is told how many runs it made.

        A batch whose runs have mostly ended is given up, and the rest of them start again among other jobs.
        """
        waiting, made, batches = np.arange(len(jobs)), list[np.ndarray](), list[Batch]()
        while len(waiting):
            fitting = self.fitting(batching)
            rows, rest = np.split(waiting, [fitting.width])
            try:
                batch, unfinished = self._batch(some(jobs, rows), fitting, progress, may_give_up=len(rest) > 0)
            except Exception as error:
                self.halve(fitting, error)
                continue
            batches.append(results_of(batch, np.flatnonzero(~unfinished)) if unfinished.any() else batch)
            made.append(rows[~unfinished])
            waiting = np.append(rest, rows[unfinished])
        order = np.concatenate(made)
        return gathered(batches) if (np.diff(order) > 0).all() else results_of(gathered(batches), np.argsort(order))

    @property
    def shares_networks(self) -> bool:
        """Whether the scenarios of a replicate are likely to have the same ties in a layer that is costly to move."""
        trace, capacities = self._blueprint.trace, self.engine.program.capacities
        return not (trace.open or self.can_end) and any(
            rule.resimulated and f"{name}/ties" in capacities and not trace.usage.people.written & set(rule.attributes)
            for name, rule in self._blueprint.definition.rules.items()
        )

    def fitting(self, batching: Batching) -> Batching:
        """`batching`, with a smaller width if its device has run out of memory before."""
        widest = self._widest.get(batching.device, batching.width)
        return batching._replace(width=widest, together=1) if widest < batching.width else batching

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
        stream = Stream.of_replicates(0, np.arange(batching.width))
        arguments = self.engine.arguments(stream, self.engine.default_parameters(batching.width), batching.device)
        return Run(self.engine.program, *arguments, batching, self.request.last).compiled_bytes()

    def _batch(
        self, jobs: Jobs, batching: Batching, progress: Callable[[float], object], *, may_give_up: bool
    ) -> tuple[Batch, np.ndarray]:
        """One batch's results, and which of its runs were given up."""
        request, leg, runs = self.request, jobs.leg, len(jobs)
        # The last replicate is repeated to fill the batch.
        rows = np.arange(batching.width)
        rows = np.minimum(rows, runs - batching.together + rows % batching.together)
        times = range(leg.worlds.time + 1 if leg.worlds else 1, leg.until + 1) if leg else self._times
        kept = Recording(self._blueprint, request, self.series, self._checker, jobs.replicate, len(rows), times)
        run, counted = self._begun(jobs, rows, batching, kept), 0.0
        changes = {time - 1 for time in changing_times(jobs) if times.start < time <= times[-1] and not leg}
        unfinished, looks = np.zeros(runs, bool), set(_looks(times, batching.width) if self.can_end and not leg else ())
        for stop in sorted({times[-1], *changes, *kept.stops, *looks}):
            alive = kept.ends > run.time
            if looks and may_give_up and alive.sum() * len(times) <= _WORTH_GIVING_UP * runs * (times[-1] - run.time):
                unfinished, looks = alive, set()
            for segment, seen in run.advance(stop) if leg or (alive & ~unfinished).any() else ():
                kept.add(segment, seen)
                progress((share := runs * (run.time + 1 - times.start) / len(self._times)) - counted)
                counted = share
            kept.look(stop, run)
            if stop in changes:
                run.give(self._arguments(jobs, rows, stop + 1, batching)[1])
        progress((~unfinished).sum() * len(times) / len(self._times) - counted)
        series = self.summary(kept.series(), len(rows)) if self.summary else kept.series()
        worlds = (Worlds(run.on_device, run.time, run.capacities, runs, len(rows)),) if leg else ()
        return Batch(series, kept.histories(), self._state(run, kept), worlds), unfinished

    def _begun(self, jobs: Jobs, rows: np.ndarray, batching: Batching, kept: Recording) -> Run:
        """A batch after its first step, or in the state that it goes on from."""
        before = jobs.leg and jobs.leg.worlds
        world, inputs = self._arguments(jobs, rows, self.request.first, batching)
        if jobs.leg and before:
            world = before.of(jobs.leg.parents[rows], batching.device)
        run = Run(self.engine.program, world, inputs, batching, self.request.last)
        if before:
            run.time, run.capacities = before.time, before.capacities
        elif jobs.start is None:
            kept.add(range(1, 2), run.begin())
        else:
            self._resume(run, {name: tables.take(table, rows) for name, table in jobs.start.items()})
            kept.resume(run)
        return run

    def _state(self, run: Run, kept: Recording) -> dict[str, pd.DataFrame]:
        if not self.request.keep_state:
            return {}
        past = jax.tree.map(lambda x: np.asarray(x[0]), run.apply(PAST_TIES)) if self.engine.traced else {}
        world = kept.each_run(run.world._replace(ties=run.world.ties | past))
        return checkpoints.saved(
            world, self._blueprint.definition, run.time, self._blueprint.trace.usage.layers.windows
        )

    def _arguments(self, jobs: Jobs, rows: np.ndarray, time: int, batching: Batching) -> tuple[World, Inputs]:
        """The blank world of some jobs, and their inputs at a time.

        Only parameters that changed are sent to the device.
        """
        period, found, declared = (jobs.at[rows] <= time).sum(1) - 1, {}, self._blueprint.definition.parameters
        changed, device, together = dict[str, np.ndarray](), batching.device, batching.together
        for name in (*declared, *[dates.CLOCK] * self._blueprint.dated):
            values = jobs.params[name][rows, period]
            values = parameters.on_device(values, declared[name]) if name in declared else values.astype(np.float32)
            if together > 1 and np.array_equal(widened(jobs.params[name][::together], len(jobs)), jobs.params[name]):
                values = values[::together]
            last = self._placed.get((name, device))
            if last is not None and np.array_equal(values, last[0]):
                found[name] = last[1]
            else:
                changed[name] = values
        stream = Stream.of_replicates(jobs.seed, jobs.replicate[rows[::together]])
        stream = stream if jobs.streams is None else Stream(*jobs.streams[rows, period][::together].T)
        stream, sent = jax.device_put((stream, changed), device)
        self._placed |= {(name, device): (values, sent[name]) for name, values in changed.items()}
        return self.engine.arguments(stream, found | sent, device)

    def _resume(self, run: Run, state: Tables) -> None:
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


def _looks(times: range, width: int) -> Iterator[int]:
    """The steps at which to see which runs have ended. They thin out, since each costs a call from Python.

    That counts for less beside the steps of a run that is large enough to have a batch to itself.
    """
    done = 0
    while (done := done + (max(4, done // 8) if width == 1 else max(8, done))) < len(times):
        yield times[done - 1]
