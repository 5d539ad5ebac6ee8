"""The one loop that drives a search or a sampler, and keeps its state in a folder from which it can go on."""

import functools
import time
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from pathlib import Path
from typing import NamedTuple, Protocol, TypeVar

import threadpoolctl

from jaxepi import messages, storage
from jaxepi.storage import Stored

Identity = Mapping[str, object]
"""By part of a call, such as its targets or its seed, plain data that differ whenever that part does."""


_State = TypeVar("_State")
_SECONDS_BETWEEN_SAVES = 2
# Traced code differs between releases, and so do its digests.
_TRACED = ("model", "optimiser's settings")


class Method(Protocol[_State]):
    """A search or a sampler. A step depends on its state alone, so a saved state goes on as an unbroken call would."""

    kind: str
    """That of its folders."""

    def init(self) -> _State:
        """The state before any run."""

    def step(self, state: _State, count: Callable[[float], object]) -> _State | None:
        """The state after one more generation, or None if the work is done. `count` is told of the runs made."""

    def status(self, state: _State) -> tuple[int, str]:
        """The runs made so far, and a few words for a progress bar."""

    def stored(self, state: _State) -> Stored:
        """A state as it is saved."""

    def restored(self, stored: Stored, folder: Path) -> _State:
        """The state that was saved, perhaps by another version."""


class Saving(NamedTuple):
    """The folder in which a call keeps its state, and what another call must match to go on from there."""

    folder: Path
    identity: Identity


def drive(method: Method[_State], budget: int, progress: bool | None, saving: Saving | None = None) -> _State:
    """Step until the work is done. However that ends, the last complete state is saved."""
    state = kept = _resumed(method, saving) if saving else method.init()
    saved_at = -float(_SECONDS_BETWEEN_SAVES)

    def save() -> None:
        nonlocal kept, saved_at
        if saving and state is not kept:
            manifest, tables = method.stored(state)
            storage.write_folder(
                saving.folder, method.kind, manifest | {"identity": saving.identity}, tables, overwrite=True
            )
            kept, saved_at = state, time.monotonic()

    with one_blas_thread(), messages.progress_bar(budget, show=progress, done=method.status(state)[0]) as bar:
        try:
            while (after := method.step(state, lambda runs: bar.update(min(runs, bar.total - bar.n)))) is not None:
                state = after
                bar.set_postfix_str(method.status(state)[1], refresh=False)
                if time.monotonic() > saved_at + _SECONDS_BETWEEN_SAVES:
                    save()
        finally:
            save()
    return state


def one_blas_thread() -> AbstractContextManager[object]:
    """Keep NumPy's small matrix products on one thread. Others would spin between them, on the runs' cores."""
    return _thread_pools().limit(limits=1, user_api="blas")


@functools.cache
def _thread_pools() -> threadpoolctl.ThreadpoolController:
    return threadpoolctl.ThreadpoolController()


def differences(earlier: Identity, now: Identity) -> list[str]:
    """The parts in which two calls differ. A part that an older release did not record is not compared."""
    return [part for part in now if part in earlier and earlier[part] != now[part]]


def _resumed(method: Method[_State], saving: Saving) -> _State:
    folder, identity = saving
    if not (folder / storage.MANIFEST).exists():
        storage.require_writable(folder, overwrite=False)
        return method.init()
    kind, manifest, tables = storage.read_folder(folder)
    what = "search" if method.kind == "search" else "posterior"
    if kind != method.kind:
        raise ValueError(f"{folder} holds {kind!r}, not the checkpoint of a {what}. Choose another folder.")
    with storage.reading(folder):
        earlier = manifest.get("identity") or manifest["conditions"]["identity"] | {"seed": manifest["seed"]}
    comparable = "identity" in manifest and not storage.other_version(folder, manifest)
    if differing := [part for part in differences(earlier, identity) if comparable or part not in _TRACED]:
        raise ValueError(
            f"The checkpoint in {folder} is of a {what} that differs in its {', '.join(differing)}. "
            "Repeat that call to go on with it, or choose another folder."
        )
    return method.restored((manifest, tables), folder)
