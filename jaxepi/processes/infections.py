"""A step's infections: what processes read of them, and the trail that they leave for the histories."""

import functools
import operator
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import jax
import jax.numpy as jnp

from jaxepi.arrays.indexing import put
from jaxepi.arrays.kinds import STATIC
from jaxepi.network import features
from jaxepi.processes import contacts
from jaxepi.processes.context import InfectionLog, StepContext
from jaxepi.processes.levels import Levels
from jaxepi.processes.world import PRESENT, Infections, clock_of


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Snapshot:
    """Everybody's state of a disease at one moment of a step.

    Attributes:
        codes: the states; -1 in a spare slot.
        details: people's ids, their groups, and the times at which they entered their states, if those are kept.
    """

    disease: str = field(metadata=STATIC)
    codes: jax.Array
    details: dict[str, jax.Array]


def added(ctx: StepContext, found: Infections) -> StepContext:
    """With one more transmission's infections."""
    return ctx.changed(infections=ctx.infections._replace(made=(*ctx.infections.made, found)))


def displaced(log: InfectionLog, newcomers: jax.Array) -> InfectionLog:
    """The infections so far, once newcomers have taken some slots."""
    made = tuple(replace(each, infected=each.infected & ~newcomers) for each in log.made)
    return log._replace(made=made, displaced=len(made))


def with_trail(before: StepContext, after: StepContext, found: Infections) -> StepContext:
    """Add a transmission's infections to the trail. The new states follow from them, so no snapshot is needed."""
    entry, log = replace(found, details=found.details | who(before)), after.infections
    noted = {**log.noted, found.disease: (after.world.columns[found.disease], after.world.active)}
    return replace(after, infections=log._replace(trail=(*log.trail, entry), noted=noted))


def infected(ctx: StepContext, layers: str | Iterable[str] | None) -> jax.Array:
    """`State.just_infected` and `State.infected_on`."""
    return ctx.world.active & functools.reduce(operator.or_, [_on(ctx, each, layers) for each in _so_far(ctx)])


def infector(ctx: StepContext) -> jax.Array:
    """The slot of each person's latest infector in this step."""
    slot = jnp.zeros_like(ctx.world.ids)
    for each in _so_far(ctx, infectors="sim.infector"):
        slot = jnp.where(each.infected, each.details.get("infector", 0), slot)
    return slot


def offspring(ctx: StepContext, layers: str | Iterable[str] | None) -> jax.Array:
    """`State.offspring`."""
    with jax.named_scope(PRESENT):
        total = jnp.zeros_like(ctx.world.ids)
        for each in _so_far(ctx, infectors="sim.offspring"):
            total = put(total, each.details.get("infector", total), 1, _on(ctx, each, layers), "add")
        return jnp.where(ctx.world.active, total, 0)


def noted(ctx: StepContext, *, departures: bool = True) -> StepContext:
    """With a snapshot in the trail of each disease whose states may have changed since its last."""
    if not ctx.setup.details:
        return ctx
    world, trail, latest = ctx.world, ctx.infections.trail, dict(ctx.infections.noted)
    for disease in (name for name in ctx.model.diseases if name in ctx.setup.known.courses):
        codes, (was, active) = world.columns[disease], latest.get(disease, (None, None))
        # While tracing, an array that is still the same object cannot have changed.
        if codes is not was or (departures and world.active is not active):
            clock = {"entered": world.columns[clock_of(disease)]} if clock_of(disease) in world.columns else {}
            trail += (Snapshot(disease, jnp.where(world.active, codes, -1), who(ctx) | clock),)
            latest[disease] = (codes, world.active)
    return replace(ctx, infections=ctx.infections._replace(trail=trail, noted=latest))


def who(ctx: StepContext) -> dict[str, jax.Array]:
    """People's ids, and their groups for the run's `by`."""
    found = {"id": ctx.world.ids}
    for factor in (each for each in ctx.setup.by if len(each.attributes) == 1):
        level = features.levels(factor, ctx.people(factor.attributes), ctx.faults.within(messages="In `by`: "))
        found[f"group {factor.attributes[0]}"] = level.astype(jnp.uint8 if factor.size <= 256 else jnp.int16)
    return found


def _so_far(ctx: StepContext, infectors: str = "") -> list[Infections]:
    found = [(place, each) for place, each in enumerate(ctx.infections.made) if each.disease == ctx.disease]
    if not found:
        raise ValueError("Infections are known only after a transmission process, in the same step. Move this later.")
    if infectors:
        ctx.usage.infectors.add(ctx.disease)
        if found[-1 if infectors == "sim.infector" else 0][0] < ctx.infections.displaced:
            raise ValueError(f"{infectors} must come before people arrive, who may take the place of an infector.")
    return [each for _, each in found]


def _on(ctx: StepContext, infections: Infections, layers: str | Iterable[str] | None) -> jax.Array:
    if layers is None:
        return infections.infected
    ctx.usage.infectors.add(ctx.disease)
    layer = Levels(infections.details.get("layer", ctx.world.ids), tuple(ctx.model.rules), "the layer")
    return infections.infected & layer.isin(contacts.named(ctx, layers))
