"""The pure functions of a replicate, with their compiled code and the capacities that runs have needed."""

import contextlib
import gc
import threading
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import NamedTuple

import jax

from jaxepi import messages
from jaxepi.arrays.devices import TURNS, is_accelerator, tracing_for
from jaxepi.arrays.faults import Signals, capacity_for
from jaxepi.arrays.kinds import PyTree
from jaxepi.compiling import executables, loop
from jaxepi.compiling.segments import Stepping
from jaxepi.compiling.stages import Staged
from jaxepi.compiling.wiring import Wiring

Capacities = Mapping[str, int]
"""The length of each buffer. A layer's are named `<layer>/<buffer>`; "people" and `TURNS` have no owner."""

Step = Callable[[PyTree, PyTree], tuple[PyTree, PyTree, list[Signals]]]
"""From one replicate's `(world, inputs)` to `(world, seen, signals)`."""

INIT, STEP = "init", "step"

# Calling borrowed stages from Python adds about a millisecond to a step. With more batches than this, it is quicker to
# compile the step's own loop.
_MOST_BATCHES_BORROWING = 16
_MOST_GROWTH = 10


class Batching(NamedTuple):
    """How replicates run together: how many, on which device, and about how many such batches there will be.

    Each `together` consecutive runs are scenarios of one replicate, so what they have in common is computed once.
    """

    width: int
    device: jax.Device
    batches: float = 1
    together: int = 1


def cache_width(capacities: Capacities) -> int:
    """The fastest batch width on a CPU core: wide enough to amortise overheads, and small enough to stay in cache."""
    slots = sum(length for name, length in capacities.items() if name == "people" or name.endswith("/ties"))
    return 2 ** (min(max(200_000 // slots, 1), 32).bit_length() - 1)


class Program:
    """Pure functions of one replicate, traced and compiled when a run first needs them. Threads may share one.

    Args:
        name: what messages call it.
        function: for INIT, STEP or another key, and capacities, what to run.
        capacities: those with which every run starts.
        resized: a batch's world on the host, with larger capacities.
        lends: whether other programs may borrow its stages.
    """

    def __init__(
        self,
        name: str,
        function: Callable[[Hashable, Capacities], Step],
        capacities: Capacities,
        resized: Callable[[PyTree, Capacities], PyTree],
        *,
        lends: bool = False,
    ) -> None:
        self._lends = lends
        self.name, self.resized, self._function = name, resized, function
        self.capacities: Capacities = {**capacities, TURNS: 1}
        self._larger: list[Capacities] = []
        self._traced: dict[Hashable, Staged] = {}
        self._steppings: dict[Hashable, Stepping] = {}
        self._lock = threading.Lock()

    def traced(
        self, key: Hashable, capacities: Capacities, arguments: Callable[[], tuple[PyTree, PyTree]], device: jax.Device
    ) -> Staged:
        """One of the functions, traced on the `(world, inputs)` that `arguments` gives."""
        if (known := (key, is_accelerator(device), *capacities.values())) not in self._traced:
            function = self._function(key, capacities)
            # Only the step gets fixed-length loops. A function that runs once is not worth compiling again if they turn
            # out too short.
            with tracing_for(device, capacities[TURNS] * (key == STEP)):
                self._traced[known] = Staged(function, *arguments())
        return self._traced[known]

    def compiled(
        self,
        keys: Sequence[Hashable],
        capacities: Capacities,
        arguments: Callable[[], tuple[PyTree, PyTree]],
        widths: list[int],
        batching: Batching,
    ) -> Stepping:
        """Compile the functions for `keys` in parallel, and return the first. They will be run in that order."""
        few = batching.batches <= _MOST_BATCHES_BORROWING

        def known(key: Hashable) -> tuple[Hashable, Stepping | None]:
            shaped = (key, *capacities.values(), *widths, batching.device)
            found = self._steppings.get(shaped)
            return shaped, found if found and (found.loop or few or key != STEP) else None

        first, found = known(keys[0])
        if found:
            return found
        made: dict[Hashable, Stepping] = {}
        reason = (
            "this run needs it for another size of batch or job"
            if self._steppings
            else "it is new, has changed, or is to record something else"
        )
        reason = reason if capacities is self.capacities else "its buffers have grown"

        def note() -> str:
            parts = [label for each in list(made.values()) for label, code in each.compiling if not code.done()]
            waiting = f" ({', '.join(dict.fromkeys(parts))})" if parts else ""
            return f"compiling {self.name}{waiting}, because {reason}. Later runs reuse it."

        with self._lock, messages.if_slow(note, f"{self.name} is compiled, and now runs"), _gc_paused():
            for key in keys:
                shaped, stepping = known(key)
                if stepping is None:
                    staged = self.traced(key, capacities, arguments, batching.device)
                    wiring = Wiring(staged, widths, capacities, batching.device, key == STEP)
                    stepping = Stepping(wiring, looped=key == STEP and not (few and _can_borrow(wiring)))
                made[shaped], widths = stepping, [*stepping.wiring.gives, *widths[len(stepping.wiring.gives) :]]
            for stepping in made.values():
                for _, code in stepping.compiling:
                    code.result()
                if stepping.loop and self._lends:
                    stepping.loop.lend()
            self._steppings |= made
            return self._steppings[first]

    def holding(self, capacities: Capacities, needs: Capacities, wanted: Capacities) -> tuple[Capacities, bool]:
        """Capacities that meet `needs`, and whether they are new and so have to be compiled for.

        Those that an earlier run grew to are reused if they are enough. New ones are sized for `wanted`.
        """
        with self._lock:
            for known in (capacities, *self._larger):
                if all(known[name] >= max(length, needs.get(name, 0)) for name, length in capacities.items()):
                    return known, False
            larger = dict(capacities)
            larger[TURNS] *= 4 if needs.get(TURNS, 0) > capacities[TURNS] else 1
            for name in (name for name, length in capacities.items() if name != TURNS and needs.get(name, 0) > length):
                larger[name] = max(larger[name], capacity_for(wanted[name]))
                # More people will have more ties, and a layer's other buffers will follow the one that was short.
                growth, owner = min(wanted[name] / capacities[name], _MOST_GROWTH), name.rpartition("/")[0]
                for other, length in capacities.items():
                    if other not in (name, "people", TURNS) and owner in ("", other.rpartition("/")[0]):
                        larger[other] = max(larger[other], capacity_for(length * growth))
            self._larger.append(larger)
            return larger, True


@contextlib.contextmanager
def _gc_paused() -> Iterator[None]:
    """Pause the garbage collector.

    Tracing makes many long-lived objects, and scanning them takes a fifth of its time.
    """
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def _can_borrow(wiring: Wiring) -> bool:
    """Whether to run a step stage by stage: its own loop is not compiled, but enough of its stages are."""
    if is_accelerator(wiring.device):
        return False
    stages, lent, missing = wiring.staged.stages, 0, False
    for number, stage in enumerate(stages):
        if loop.borrowed(wiring, number):
            lent += len(stage.traced.jaxpr.eqns)
        elif stage.label:
            missing |= not executables.exists(stage.code(wiring.widths), wiring.device)
    has_all = any(stage.label for stage in stages) and not missing
    return (has_all or 3 * lent > sum(len(x.traced.jaxpr.eqns) for x in stages)) and not loop.is_compiled(wiring)
