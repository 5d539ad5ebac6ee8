"""Spreading jobs over cores, devices or a cluster, and taking their results in order."""

import collections
import dataclasses
import itertools
import threading
import weakref
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, Future, wait
from typing import Any

from jaxepi import checks, machine
from jaxepi.compiling.program import Batching
from jaxepi.messages import Bar
from jaxepi.runs import tables
from jaxepi.runs.cluster import Client, Cluster, require_client
from jaxepi.runs.devices import local_layout
from jaxepi.runs.jobs import Batch, Jobs, cut, gathered, some
from jaxepi.runs.runner import Runner

# A very long run puts several batches in a task, so that it makes thousands of files or messages and not millions.
_TASKS = 1000
_TASK_BYTES = 2**24
# Where runs can end, a task has up to this many batches, so that their long runs can be put together.
_POOLED = 32
_SECONDS_BETWEEN_REPORTS = 0.5


def run_jobs(runner: Runner, jobs: Jobs, **options: Any) -> Batch:
    """Run any number of jobs, with the options of `dispatch`. Results are in the jobs' order."""
    if jobs.start:
        jobs = dataclasses.replace(jobs, start={name: tables.in_order(table) for name, table in jobs.start.items()})
    batches: list[Batch] = []
    dispatch(runner, [range(len(jobs))], lambda rows: some(jobs, rows), lambda _, x: batches.append(x), **options)
    return gathered(batches)


def dispatch(
    runner: Runner,
    wanted: Sequence[range],
    jobs_for: Callable[[range], Jobs],
    receive: Callable[[range, Batch], None],
    *,
    client: "Client | None" = None,
    batch_size: int | None = None,
    bar: "Bar | None" = None,
    planned: int = 0,
    together: int = 1,
) -> None:
    """Make the runs in `wanted`, with only a few tasks' jobs and results in memory at a time.

    Args:
        runner: the model, and what each run keeps.
        wanted: the numbers of the runs.
        jobs_for: the jobs of some consecutive runs.
        receive: is given each task's runs and their results, in order and in the calling thread.
        client: a Dask client, or None for this machine.
        batch_size: the runs in a batch, or None to choose.
        bar: a progress bar that counts runs.
        planned: how many runs this call and others like it will make, if that is more.
        together: how many consecutive runs are scenarios of one replicate.
    """
    require_client(client)
    if batch_size is not None:
        batch_size = checks.whole_number("batch_size", batch_size, low=1)
    if not (runs := sum(map(len, wanted))):
        return
    request, sizes = runner.request, (runs, max(runs, planned), batch_size, together)
    pool = _Machine(runner, *sizes) if client is None else Cluster(client, runner, *sizes)
    kept = 4 * len(runner.series.columns) * (request.last - request.first + 1)
    if request.histories or request.keep_state:
        kept += runner.bytes_per_run
    batches = max(runs // (_TASKS * pool.width), min(_POOLED * runner.can_end, 3 * runs // (pool.window * pool.width)))
    size = pool.width * max(1, min(batches, _TASK_BYTES // (max(kept, 1) * pool.width)))
    tasks = (task for rows in wanted for task in cut(rows, size))
    under_way: collections.deque[tuple[range, Future[Batch]]] = collections.deque()
    try:
        while True:
            for rows in itertools.islice(tasks, max(0, pool.window - len(under_way))):
                under_way.append((rows, pool.submit(jobs_for(rows))))
            if not under_way:
                return
            rows, future = under_way[0]
            shown = pool.watch(future, bar) if isinstance(pool, _Machine) and bar is not None and not bar.disable else 0
            receive(rows, pool.result(future) if isinstance(pool, Cluster) else future.result())
            if bar is not None:
                bar.update(len(rows) - shown)
            under_way.popleft()
    finally:
        for _, future in under_way:
            future.cancel()
        pool.close()


class _Machine:
    """Threads that feed this machine's devices. The calling thread only waits, so Ctrl-C reaches it at once."""

    def __init__(self, runner: Runner, runs: int, planned: int, batch_size: int | None, together: int) -> None:
        layout = local_layout(runner, runs, batch_size, together)
        self.width, self.window = layout.width, 3 * layout.threads * len(layout.devices)
        self._pools = [
            (Batching(layout.width, device, planned / layout.width, layout.together), machine.threads(layout.threads))
            for device in layout.devices
        ]
        self._runner, self._turns, self._stop = runner, itertools.cycle(self._pools), threading.Event()
        self._made: weakref.WeakKeyDictionary[Future[Batch], list[float]] = weakref.WeakKeyDictionary()

    def submit(self, jobs: Jobs) -> Future[Batch]:
        batching, pool = next(self._turns)
        made: list[float] = []

        def note(runs: float) -> None:
            if self._stop.is_set():
                raise CancelledError
            made.append(runs)

        future = pool.submit(self._runner.run, jobs, batching, note)
        self._made[future] = made
        return future

    def watch(self, future: Future[Batch], bar: Bar) -> float:
        """Advance a progress bar while a task runs, and return by how many runs it was advanced."""
        shown = 0.0
        while not wait([future], _SECONDS_BETWEEN_REPORTS).done:
            # These fractions are exact in floating point, so the bar's increments add up to exactly its total.
            made = sum(self._made[future]) * 64 // 1 / 64
            if not self._made[future] and bar.n == bar.initial:
                bar.unpause()  # The time to go is estimated without that of compiling.
            bar.update(made - shown)
            shown = made
        return shown

    def close(self) -> None:
        self._stop.set()
        for _, pool in self._pools:
            pool.shutdown(wait=False, cancel_futures=True)
