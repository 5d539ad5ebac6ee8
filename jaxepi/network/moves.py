"""A layer's moves, traced once and compiled as stages of their own, which models, fits and diagnostics all share."""

import functools
from collections.abc import Callable, Mapping
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp

from jaxepi.arrays.faults import Faults
from jaxepi.arrays.kinds import Level, PyTree
from jaxepi.arrays.loops import only_if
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
    when: jax.Array | None = None,
) -> TieSlots:
    """A layer's ties after a move. `people` should have only the attributes that it reads.

    If `when` is false, the layer is paused: no tie forms or ends, and each has one step more to go.
    """
    own = tuple((buffer, capacities[f"{name}/{buffer}"]) for buffer in mover.dynamics.capacities())
    labels = tuple(sorted((key, levels) for key, levels in people.labels.items() if key in people.columns))
    arrays = {key: value for key, value in vars(people).items() if key != "labels"}
    with faults.stage(f"layer {name}"):
        step = functools.partial(_moved, move, own, labels, mover, replicate, arrays, time=time)
        ties, needs, errors = step(ties) if when is None else _unless_paused(when, step, ties, time)
        for buffer, length in needs.items():
            faults_of(faults, name).need(buffer, length)
        for message, happened in errors.items():
            faults_of(faults, name).refuse(message, happened)
    return ties


def _unless_paused(when: jax.Array, step: Callable[[TieSlots], PyTree], ties: TieSlots, time: jax.Array) -> PyTree:
    def made(old: PyTree) -> PyTree:
        return jax.tree.map(functools.partial(jnp.where, when), step(old[0]), old)

    no_faults = jax.tree.map(jnp.zeros_like, jax.eval_shape(step, ties)[1:])
    return only_if(when, made, (ties._replace(end=ties.end + (~when & (ties.end >= time))), *no_faults))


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
