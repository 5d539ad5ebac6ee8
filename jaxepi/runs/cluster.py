"""Running batches on a Dask cluster."""

import contextlib
import functools
import math
import pickle
import sys
import threading
import weakref
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, TypeAlias

from jaxepi import jax_internals, machine, messages
from jaxepi.compiling.program import Batching
from jaxepi.engine.model import Model
from jaxepi.runs.devices import local_layout
from jaxepi.runs.jobs import Batch, Jobs
from jaxepi.runs.runner import Runner
from jaxepi.version import __version__

if TYPE_CHECKING:
    import distributed

Client: TypeAlias = "distributed.Client"
Task: TypeAlias = "distributed.Future"

# An adaptive cluster grows only while tasks are waiting.
_LEAST_WINDOW = 16
_SECONDS_BETWEEN_LOOKS = 2
# By default Dask pauses a worker at this share of its memory limit, and ends it soon after.
_USABLE_MEMORY = 0.8

# Workers cache models by their pickled bytes. Pickling each model only once keeps those the same, so a worker builds it
# once.
_pickled: "weakref.WeakKeyDictionary[Model, bytes]" = weakref.WeakKeyDictionary()
_unpickled = functools.lru_cache(maxsize=8)(pickle.loads)
_building = threading.Lock()


class Cluster:
    """The workers of a Dask client.

    A worker chooses the batch width, since its devices may differ from the client's.
    """

    def __init__(
        self, client: Client, runner: Runner, runs: int, planned: int, batch_size: int | None, together: int = 1
    ) -> None:
        import cloudpickle

        model, request = runner.model, runner.request
        if model not in _pickled:
            _pickled[model] = cloudpickle.dumps(model)
        self._client = client
        # These are sent as tasks because Dask recomputes a task's result if a worker dies, whereas scattered data is
        # lost.
        self._sent = [client.submit(bytes, data, pure=False) for data in (_pickled[model], cloudpickle.dumps(request))]
        workers, self._warned = max(1, len(client.nthreads())), False
        share, self._planned = -(-runs // workers), planned // workers
        chosen = client.submit(_width, _versions(), *self._sent, share, batch_size, together, pure=False)
        self.width, self._together = self.result(chosen)

    @property
    def window(self) -> int:
        """How many tasks to have under way, which follows the cluster as workers come and go."""
        return max(_LEAST_WINDOW, 3 * sum(self._client.nthreads().values()))

    def submit(self, jobs: Jobs) -> Task:
        """A future for the batch of these jobs."""
        return self._client.submit(
            _run, _versions(), *self._sent, jobs, self.width, self._together, self._planned, pure=False
        )

    def call(self, function: Callable[..., object], *arguments: object) -> Task:
        """A future for `function(model, *arguments)`, which makes its runs on one worker."""
        return self._client.submit(_called, _versions(), *self._sent, function, arguments, pure=False)

    def result(self, future: Task) -> Any:
        """Wait for a task, with a warning if there is no worker to do it."""
        while True:
            if not (self._warned or future.done() or self._client.nthreads()):
                self._warned = True
                messages.warn(
                    "The Dask cluster has no workers, so this waits for some. Start them, as with cluster.scale(2)."
                )
            try:
                return future.result(timeout=_SECONDS_BETWEEN_LOOKS)
            except TimeoutError:
                if future.done():
                    return future.result()

    def close(self) -> None:
        """Let the cluster forget the model."""
        self._sent.clear()


def require_client(client: object) -> None:
    """Refuse something that is not a Dask client."""
    if client is not None and not (hasattr(client, "submit") and hasattr(client, "nthreads")):
        raise TypeError(f"client must be a dask.distributed.Client, such as Client(cluster), not {client!r}.")


@functools.lru_cache(maxsize=8)
def _built(model: bytes, request: bytes) -> Runner:
    return Runner(_unpickled(model), pickle.loads(request))


def _versions() -> dict[str, str]:
    return {
        "jaxepi": __version__,
        **jax_internals.VERSIONS,
        "Python": "{}.{}".format(*sys.version_info),
    }


@machine.own_settings()
def _runner(versions: dict[str, str], model: bytes, request: bytes) -> Runner:
    if differing := [
        f"{name} {x}, not {versions.get(name)}" for name, x in _versions().items() if x != versions.get(name)
    ]:
        raise ValueError(f"A Dask worker has {'; '.join(differing)}. Install the client's versions on every worker.")
    with _building:
        return _built(model, request)


@contextlib.contextmanager
def _on_worker() -> Iterator[None]:
    """The package's settings of JAX, and the memory limit of the worker that is running this task."""
    limit = None
    with contextlib.suppress(ImportError, ValueError):  # A stand-in for a client has no Dask workers.
        import distributed

        limit = distributed.get_worker().memory_manager.memory_limit
    with machine.own_settings(), machine.memory_limit(_USABLE_MEMORY * (limit or math.inf)):
        yield


@functools.lru_cache(maxsize=8)
def _places(runner: Runner, width: int) -> threading.Semaphore:
    """A place for each batch that fits in this worker's memory at once, which may be fewer than it has threads."""
    return threading.Semaphore(local_layout(runner, width, width).threads)


def _width(
    versions: dict[str, str], model: bytes, request: bytes, runs: int, batch_size: int | None, together: int = 1
) -> tuple[int, int]:
    runner = _runner(versions, model, request)
    with _on_worker():
        layout = local_layout(runner, runs, batch_size, together)
        return layout.width, layout.together


def _run(
    versions: dict[str, str], model: bytes, request: bytes, jobs: Jobs, width: int, together: int, planned: int
) -> Batch:
    runner = _runner(versions, model, request)
    with _on_worker():
        with _building:
            places = _places(runner, width)
        with places:
            return runner.run(jobs, Batching(width, machine.devices()[0], planned / width, together))


def _called(
    versions: dict[str, str],
    model: bytes,
    request: bytes,
    function: Callable[..., object],
    arguments: tuple[object, ...],
) -> object:
    runner = _runner(versions, model, request)
    with _on_worker():
        return function(runner.model, *arguments)
