"""Spreading jobs over cores, devices or a cluster, and taking their results in order."""

import collections
import dataclasses
import itertools
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

from jaxepi import checks
from jaxepi.engine.jobs import Batch, Jobs, Request
from jaxepi.engine.model import Model
from jaxepi.engine.program import program_for
from jaxepi.results import tables
from jaxepi.runs.batches import cut, gathered, run_batches, some
from jaxepi.runs.cluster import Cluster, require_client
from jaxepi.runs.devices import local_layout

# A very long run puts several batches in a task, so that it makes thousands of files or messages and not millions.
_TASKS = 1000
_TASK_BYTES = 2**24


def run_jobs(model: Model, request: Request, jobs: Jobs, *, client: Any = None, batch_size: int | None = None) -> Batch:
    """Run any number of jobs on every core and device, or on a Dask cluster. Results are in the jobs' order."""
    if jobs.start:
        jobs = dataclasses.replace(jobs, start={name: tables.in_order(table) for name, table in jobs.start.items()})
    pieces: list[tuple[range, Batch]] = []
    dispatch(
        model,
        request,
        [range(len(jobs))],
        lambda rows: some(jobs, rows),
        lambda rows, batch: pieces.append((rows, batch)),
        client=client,
        batch_size=batch_size,
    )
    return gathered(pieces)


def dispatch(
    model: Model,
    request: Request,
    wanted: Sequence[range],
    jobs_for: Callable[[range], Jobs],
    receive: Callable[[range, Batch], None],
    *,
    client: Any,
    batch_size: int | None,
) -> None:
    """Make the runs in `wanted`, with only a few tasks' jobs and results in memory at a time.

    Args:
        model: the model.
        request: what each run keeps.
        wanted: the numbers of the runs.
        jobs_for: the jobs of some consecutive runs.
        receive: is given each task's runs and their results, in order and in the calling thread.
        client: a Dask client, or None for this machine.
        batch_size: the runs in a batch, or None to choose.
    """
    require_client(client)
    if batch_size is not None:
        batch_size = checks.whole_number("batch_size", batch_size, low=1)
    program = program_for(model, request)
    runs = sum(map(len, wanted))
    if not runs:
        return
    pool = _Machine(program, runs, batch_size) if client is None else Cluster(client, model, request, runs, batch_size)
    kept = 4 * len(program.outputs) * (request.last - request.first + 1)
    if request.histories or request.keep_state:
        kept += program.bytes_per_run
    size = pool.width * max(1, min(runs // (_TASKS * pool.width), _TASK_BYTES // (max(kept, 1) * pool.width)))
    tasks = (task for rows in wanted for task in cut(rows, size))
    under_way: collections.deque[tuple[range, Any]] = collections.deque()
    try:
        while True:
            for rows in itertools.islice(tasks, max(0, pool.window - len(under_way))):
                under_way.append((rows, pool.submit(jobs_for(rows))))
            if not under_way:
                return
            rows, future = under_way[0]
            receive(rows, future.result())
            under_way.popleft()
    finally:
        for _, future in under_way:
            future.cancel()
        pool.close()


class _Machine:
    """Threads that feed this machine's devices. The calling thread only waits, so Ctrl-C reaches it at once."""

    def __init__(self, program: Any, runs: int, batch_size: int | None) -> None:
        layout = local_layout(program, runs, batch_size)
        self.width = layout.width
        self.window = 3 * layout.threads * len(layout.devices)
        self._program = program
        self._pools = [(device, ThreadPoolExecutor(layout.threads, "jaxepi")) for device in layout.devices]
        self._turns = itertools.cycle(self._pools)
        self._stop = threading.Event()

    def submit(self, jobs: Jobs) -> Future[Batch]:
        device, pool = next(self._turns)
        return pool.submit(run_batches, self._program, jobs, self.width, device, self._stop)

    def close(self) -> None:
        self._stop.set()
        for _, pool in self._pools:
            pool.shutdown(wait=False, cancel_futures=True)
