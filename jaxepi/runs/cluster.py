"""Running batches on a Dask cluster."""

import functools
import pickle
import threading
import weakref
from typing import Any

from jaxepi import machine
from jaxepi.compiling.program import Batching
from jaxepi.engine.model import Model
from jaxepi.runs.devices import local_layout
from jaxepi.runs.jobs import Batch, Jobs
from jaxepi.runs.runner import Runner

# An adaptive cluster grows only while tasks are waiting.
_LEAST_WINDOW = 16

# Workers know a model by its bytes, so it is sent as the same bytes each time, and they build it once.
_pickled: "weakref.WeakKeyDictionary[Model, bytes]" = weakref.WeakKeyDictionary()
_unpickled = functools.lru_cache(maxsize=8)(pickle.loads)
_unpickling = threading.Lock()


class Cluster:
    """The workers of a Dask client. One of them chooses the width, since their devices may differ from ours."""

    def __init__(self, client: Any, runner: Runner, runs: int, planned: int, batch_size: int | None) -> None:
        import cloudpickle

        model, request = runner.model, runner.request
        if model not in _pickled:
            _pickled[model] = cloudpickle.dumps(model)
        self._client = client
        # Scattered data is lost with the worker that holds it; the result of a task is made again.
        self._sent = [client.submit(bytes, data, pure=False) for data in (_pickled[model], cloudpickle.dumps(request))]
        workers = max(1, len(client.nthreads()))
        share, self._planned = -(-runs // workers), planned // workers
        self.width: int = client.submit(_width, *self._sent, share, batch_size, pure=False).result()

    @property
    def window(self) -> int:
        """How many tasks to have under way, which follows the cluster as workers come and go."""
        return max(_LEAST_WINDOW, 3 * sum(self._client.nthreads().values()))

    def submit(self, jobs: Jobs) -> Any:
        """A future for the batch of these jobs."""
        return self._client.submit(_run, *self._sent, jobs, self.width, self._planned, pure=False)

    def close(self) -> None:
        """Let the cluster forget the model."""
        self._sent.clear()


def require_client(client: Any) -> None:
    """Refuse something that is not a Dask client."""
    if client is not None and not (hasattr(client, "submit") and hasattr(client, "nthreads")):
        raise TypeError(f"client must be a dask.distributed.Client, such as Client(cluster), not {client!r}.")


@functools.lru_cache(maxsize=8)
def _built(model: bytes, request: bytes) -> Runner:
    return Runner(_unpickled(model), pickle.loads(request))


def _runner(model: bytes, request: bytes) -> Runner:
    with _unpickling:
        return _built(model, request)


def _width(model: bytes, request: bytes, runs: int, batch_size: int | None) -> int:
    return local_layout(_runner(model, request), runs, batch_size).width


def _run(model: bytes, request: bytes, jobs: Jobs, width: int, planned: int) -> Batch:
    runner = _runner(model, request)
    return runner.run(jobs, Batching(width, machine.devices()[0], planned / width))
