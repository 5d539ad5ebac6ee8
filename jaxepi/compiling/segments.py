"""Making a segment of steps, in one call to a compiled loop or with a call for each stage and step.

A segment ends early at a step that finds a buffer too short, and leaves the world as it was before that step.
"""

import math
import time
from concurrent.futures import Future
from typing import NamedTuple

import jax
import numpy as np

from jaxepi.arrays.devices import is_accelerator
from jaxepi.arrays.kinds import PyTree
from jaxepi.compiling import loop
from jaxepi.compiling.executables import OfArrays
from jaxepi.compiling.wiring import Wiring
from jaxepi.jax_internals import Executable

# A segment is cut to about this time, so that a long batch shows its progress and heeds Ctrl-C. The first one is short.
_SECONDS, _FIRST_STEPS = 1.0, 4


class Rows(list[np.ndarray]):
    """A list of one array a step, left unstacked to save a copy. JAX treats a subclass of list as a pytree leaf."""


class Segment(NamedTuple):
    """What some steps gave.

    Attributes:
        steps: how many were completed.
        world: the arrays of the world after them.
        seen, signals: what the step returns, or None for no steps. In place of each array is a sequence with one
            host array a step, of shape (its width, ...).
        needs: if the next step found a buffer too short, the length that each buffer of that stage needs.
    """

    steps: int
    world: list[jax.Array]
    seen: PyTree
    signals: PyTree
    needs: dict[str, int]


class Stepping:
    """A step and its compiled code. Constructing it starts the compilation.

    Args:
        wiring: the step.
        looped: whether its stages are compiled together as a loop, or else apart.

    Attributes:
        compiling: by label, the code that it waits for.
    """

    def __init__(self, wiring: Wiring, *, looped: bool) -> None:
        self.wiring, stages = wiring, wiring.staged.stages
        self.loop = loop.Loop(wiring) if looped else None
        self.compiling: list[tuple[str, Future[Executable]]] = [("its steps", self.loop.code)] if self.loop else []
        self._constants, self._most = jax.device_put(wiring.staged.constants, wiring.device), loop.most_steps(wiring)
        # An accelerator would have to wait for the host after each short segment.
        self._paced = not is_accelerator(wiring.device)
        self._pace = _FIRST_STEPS if self._paced else self._most
        self._functions: list[OfArrays] = []
        for number, stage in enumerate(() if looped else stages):
            if not (function := loop.borrowed(wiring, number)):
                code = stage.compiled(wiring.widths, wiring.device)
                self.compiling.append((stage.label or "its processes", code))
                function = lambda *inputs, code=code: code.result()(*inputs)  # noqa: E731
            self._functions.append(function)

    @property
    def bytes(self) -> int:
        """The most memory that a call of its compiled code takes, with its arguments and results."""
        return max((code.result().memory for _, code in self.compiling), default=0)

    def run(self, world: list[jax.Array], inputs: list[jax.Array], steps: int) -> Segment:
        """Make up to `steps` steps."""
        given, steps, wiring = [*inputs, *self._constants], min(steps, self._most, self._pace), self.wiring
        began = time.perf_counter()
        if self.loop:
            tried, after, rows = self.loop([*world, *given], steps)
            needs = wiring.needs({x: rows[wiring.rows.index(x)][tried - 1] for x in wiring.limits})
            done, world = (tried - 1, self.loop.undone([*world, *given], tried, after)) if needs else (tried, after)
            rows = [each[:done] for each in rows]
        else:
            done, world, rows, needs = self._called(world, given, steps)
        if self._paced and done >= min(self._pace, _FIRST_STEPS):
            self._pace = math.ceil(done * _SECONDS / (time.perf_counter() - began))
        seen, signals = jax.tree.unflatten(wiring.row_tree, rows) if done else (None, None)
        return Segment(done, world, seen, signals, needs)

    def _called(
        self, world: list[jax.Array], given: list[jax.Array], steps: int
    ) -> tuple[int, list[jax.Array], PyTree, dict[str, int]]:
        wiring, rows, needs = self.wiring, list[list[np.ndarray]](), dict[str, int]()
        while len(rows) < steps and not needs:
            values = [*world, *given]
            for stage, function in zip(wiring.staged.stages, self._functions, strict=True):
                values += function(*[values[x] for x in stage.inputs])
                if needs := wiring.needs({x: np.asarray(values[x]) for x in stage.outputs if x in wiring.limits}):
                    break
            else:
                world = wiring.next(values)
                rows.append([np.asarray(values[x]) for x in wiring.rows])
        return len(rows), world, list(map(Rows, zip(*rows, strict=True))), needs
