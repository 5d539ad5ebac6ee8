"""A layer's moves, traced once and compiled as stages of their own, which models, fits and diagnostics all share."""

import functools
from collections.abc import Mapping
from typing import Literal, NamedTuple

import jax

from jaxepi.arrays.faults import Faults
from jaxepi.arrays.kinds import Level, PyTree
from jaxepi.arrays.random import Stream
from jaxepi.jax_internals import INLINE
from jaxepi.network.layer import Dynamics, MoveContext, People, TieSlots

Move = Literal["start", "advance", "take_over"]


class Mover(NamedTuple):
    """A layer's dynamics, and the key of its name. Compiled code takes both as arguments, so a new fit reuses it."""

    dynamics: Dynamics
    key: Stream

    @staticmethod
    def of(name: str, dynamics: Dynamics) -> "Mover":
        return Mover(dynamics, Stream.of_name(f"layer {name}"))

    def stream(self, replicate: Stream, time: jax.Array) -> Stream:
        """The layer's stream in a step. It does not depend on the process that draws from it."""
        return replicate.at_step(time).shifted(self.key)


def faults_of(faults: Faults, name: str) -> Faults:
    """A view of `faults` that prefixes buffers and messages with a layer's name."""
    return faults.within(f"{name}/", f"In layer {name!r}: ")


def moved(
    move: Move,
    name: str,
    mover: Mover,
    replicate: Stream,
    people: People,
    ties: TieSlots,
    time: jax.Array,
    capacities: Mapping[str, int],
    faults: Faults,
) -> TieSlots:
    """A layer's ties after a move. `people` should have only the attributes that it reads."""
    own = tuple((buffer, capacities[f"{name}/{buffer}"]) for buffer in mover.dynamics.capacities())
    labels = tuple(sorted((key, levels) for key, levels in people.labels.items() if key in people.columns))
    arrays = {key: value for key, value in vars(people).items() if key != "labels"}
    with faults.stage(f"layer {name}"):
        ties, needs, errors = _moved(move, own, labels, mover, replicate, arrays, ties, time)
        for buffer, length in needs.items():
            faults_of(faults, name).need(buffer, length)
        for message, happened in errors.items():
            faults_of(faults, name).refuse(message, happened)
    return ties


# A move is inlined into its stage, so that `Staged.widths` can tell which of its results differ between replicates.
@functools.partial(jax.jit, static_argnums=(0, 1, 2), inline=INLINE)
def _moved(
    move: Move,
    capacities: tuple[tuple[str, int], ...],
    labels: tuple[tuple[str, tuple[Level, ...]], ...],
    mover: Mover,
    replicate: Stream,
    arrays: PyTree,
    ties: TieSlots,
    time: jax.Array,
) -> tuple[TieSlots, dict[str, jax.Array], dict[str, jax.Array]]:
    people, faults = People(labels=dict(labels), **arrays), Faults()
    now = MoveContext(mover.stream(replicate, time), people, time, dict(capacities), faults)
    return getattr(mover.dynamics, move)(ties, now), faults.needs, faults.errors
