"""Running batches on a Dask cluster."""

import functools
import pickle
import threading
import weakref
from typing import Any

from jaxepi.engine.jobs import Batch, Jobs, Request
from jaxepi.engine.model import Model
from jaxepi.engine.program import program_for
from jaxepi.runs.batches import run_batches
from jaxepi.runs.devices import local_layout

# An adaptive cluster grows only while tasks are waiting.
_LEAST_WINDOW = 16

# Workers know a model by its bytes, so it must be sent as the same bytes each time to reuse their compiled code.
_pickled: "weakref.WeakKeyDictionary[Model, bytes]" = weakref.WeakKeyDictionary()
_unpickled = functools.lru_cache(maxsize=8)(pickle.loads)
_unpickling = threading.Lock()


class Cluster:
    """The workers of a Dask client. One of them chooses the width, since their devices may differ from ours."""

    def __init__(self, client: Any, model: Model, request: Request, runs: int, batch_size: int | None) -> None:
        import cloudpickle

        if model not in _pickled:
            _pickled[model] = cloudpickle.dumps(model)
        self._client = client
        # Scattered data is lost with the worker that holds it; the result of a task is made again.
        self._sent = [client.submit(bytes, data, pure=False) for data in (_pickled[model], cloudpickle.dumps(request))]
        share = -(-runs // max(1, len(client.nthreads())))
        self.width: int = client.submit(_width, *self._sent, share, batch_size, pure=False).result()

    @property
    def window(self) -> int:
        """How many tasks to have under way, which follows the cluster as workers come and go."""
        return max(_LEAST_WINDOW, 3 * sum(self._client.nthreads().values()))

    def submit(self, jobs: Jobs) -> Any:
        """A future for the batch of these jobs."""
        return self._client.submit(_run, *self._sent, jobs, self.width, pure=False)

    def close(self) -> None:
        """Let the cluster forget the model."""
        self._sent.clear()


def require_client(client: Any) -> None:
    """Refuse something that is not a Dask client."""
    if client is not None and not (hasattr(client, "submit") and hasattr(client, "nthreads")):
        raise TypeError(f"client must be a dask.distributed.Client, such as Client(cluster), not {client!r}.")


def _program(model: bytes, request: bytes) -> Any:
    with _unpickling:
        return program_for(_unpickled(model), _unpickled(request))


def _width(model: bytes, request: bytes, runs: int, batch_size: int | None) -> int:
    return local_layout(_program(model, request), runs, batch_size).width


def _run(model: bytes, request: bytes, jobs: Jobs, width: int) -> Batch:
    return run_batches(_program(model, request), jobs, width)
