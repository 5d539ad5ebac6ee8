"""The pure functions of a replicate, with their compiled code and the capacities that runs have needed."""

import threading
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

from jaxepi import messages
from jaxepi.arrays.faults import capacity_for
from jaxepi.compiling.segments import Batching, Stepping
from jaxepi.compiling.stages import Staged

Capacities = Mapping[str, int]
"""The length of each buffer. A layer's are named `<layer>/<buffer>`; "people" has no such owner."""

INIT, STEP = "init", "step"

# A step's calls from Python take about 0.1 ms. Over this many batches they take as long as compiling the fused loop.
_BATCHES_WORTH_FUSING = 256
_MOST_GROWTH = 4


def cache_width(capacities: Capacities) -> int:
    """The quickest width of batch on a CPU core: wide enough to spread overheads, and still in its cache."""
    slots = sum(length for name, length in capacities.items() if name == "people" or name.endswith("/ties"))
    return 2 ** (min(max(200_000 // slots, 1), 32).bit_length() - 1)


def worth_fusing(device: Any, batches: float) -> bool:
    """Whether a job of this many batches should run its steps as one compiled loop."""
    return device.platform != "cpu" or batches > _BATCHES_WORTH_FUSING


class Program:
    """Pure functions of one replicate, traced and compiled when a run first needs them. Threads may share one.

    Args:
        name: what messages call it.
        function: for INIT, STEP or another key, and capacities, a function from `(world, inputs)` to
            `(world, seen, signals)`.
        capacities: those with which every run starts.
        resized: a batch's world on the host, with larger capacities.
    """

    def __init__(
        self,
        name: str,
        function: Callable[[Any, Capacities], Callable[..., Any]],
        capacities: Capacities,
        resized: Callable[[Any, Capacities], Any],
    ) -> None:
        self.name, self.capacities, self.resized, self._function = name, capacities, resized, function
        self._larger: list[Capacities] = []
        self._traced: dict[Any, Staged] = {}
        self._steppings: dict[Any, Stepping] = {}
        self._lock = threading.Lock()

    def traced(self, key: Hashable, capacities: Capacities, arguments: Callable[[], Any]) -> Staged:
        """One of the functions, traced on the `(world, inputs)` that `arguments` gives."""
        if (known := (key, *capacities.values())) not in self._traced:
            self._traced[known] = Staged(self._function(key, capacities), *arguments())
        return self._traced[known]

    def compiled(
        self,
        keys: Sequence[Hashable],
        capacities: Capacities,
        arguments: Callable[[], Any],
        varies: list[bool],
        batching: Batching,
    ) -> Stepping:
        """The first of some functions that will run in turn. They are all compiled now, side by side."""
        if found := self._steppings.get((keys[0], *capacities.values(), *varies, batching)):
            return found
        made: dict[Any, Stepping] = {}

        def note() -> str:
            parts = [label for each in list(made.values()) for label, code in each.compiling if not code.done()]
            waiting = ", ".join(dict.fromkeys(label or "the processes" for label in parts))
            reason = "it is new, or has changed" if capacities is self.capacities else "its buffers have grown"
            if known_before and capacities is self.capacities:
                reason = "this run has another size of batch, or another start"
            return f"compiling {self.name}{f' ({waiting})' * bool(waiting)}, because {reason}. Later runs reuse it."

        with self._lock, messages.if_slow(note):
            known_before = bool(self._steppings)
            for key in keys:
                shaped = (key, *capacities.values(), *varies, batching)
                made[shaped] = stepping = self._steppings.get(shaped) or Stepping(
                    self.traced(key, capacities, arguments), varies, capacities, batching, repeated=key == STEP
                )
                varies = [*stepping.gives, *varies[len(stepping.gives) :]]
            for stepping in made.values():
                stepping.wait()
            self._steppings |= made
            return next(iter(made.values()))

    def holding(self, capacities: Capacities, needs: Capacities, wanted: Capacities) -> tuple[Capacities, bool]:
        """Capacities that meet some needs, and whether they are new. New ones are sized for `wanted`."""
        with self._lock:
            for known in (capacities, *self._larger):
                if all(known[name] >= max(length, needs.get(name, 0)) for name, length in capacities.items()):
                    return known, False
            larger = dict(capacities)
            for name in (name for name, length in capacities.items() if needs.get(name, 0) > length):
                larger[name] = max(larger[name], capacity_for(wanted[name]))
                # More people will have more ties, and a layer's other buffers will follow the one that was short.
                growth, owner = min(wanted[name] / capacities[name], _MOST_GROWTH), name.rpartition("/")[0]
                for other, length in capacities.items():
                    if other not in (name, "people") and owner in ("", other.rpartition("/")[0]):
                        larger[other] = max(larger[other], capacity_for(length * growth))
            self._larger.append(larger)
            return larger, True
