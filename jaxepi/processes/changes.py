"""Changing people: new values of attributes, arrivals into free slots, and departures."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from numpy.typing import DTypeLike

from jaxepi import checks
from jaxepi.arrays import slots
from jaxepi.arrays.indexing import take
from jaxepi.arrays.kinds import Level, Numbers, Truths
from jaxepi.network.layer import NEVER
from jaxepi.processes import infections, values
from jaxepi.processes.context import StepContext
from jaxepi.processes.levels import Levels, code_of
from jaxepi.processes.world import PRESENT, clock_of, shown, stays_of


def assign(ctx: StepContext, new: Mapping[str, Any], where: Truths | None) -> StepContext:
    """`State.set`."""
    columns, variables = dict(ctx.world.columns), dict(ctx.world.variables)
    for name, value in new.items():
        if name in variables:
            if jnp.shape(value) != variables[name].shape or (where is not None and jnp.ndim(where)):
                raise ValueError(
                    f"Variable {name!r} has shape {variables[name].shape} and belongs to the whole replicate, so it "
                    f"takes neither a value of shape {jnp.shape(value)} nor a mask. For one a person, use an attribute."
                )
            value, when = (
                _cast(ctx, name, value, variables[name].dtype, name),
                ctx.acting(True if where is None else where),
            )
            variables[name] = value if when is True else jnp.where(when, value, variables[name])
        else:
            _write(ctx, columns, name, value, ctx.call.due if where is None else ctx.acting(ctx.among(where)))
    return ctx.changed(columns=columns, variables=variables)


def add(
    ctx: StepContext, count: Numbers, given: Mapping[str, object], state: Callable[[StepContext], Any]
) -> StepContext:
    """`State.add`. Newcomers take the lowest free slots, so who sits where does not depend on the capacity."""
    world = ctx.world
    ctx.usage.people.arrivals = True
    ctx.usage.events.append(("arrive", ""))
    wanted = {**ctx.model.newcomers, **given}
    missing = [name for name in shown(world.columns) if name not in wanted]
    if missing:
        raise ValueError(
            f"People arrive, but they have no value for {checks.listing(missing)}. "
            f"Give the model newcomers={{{missing[0]!r}: a value, or a function of the state}}."
        )
    count, free = ctx.acting(values.count(ctx, count)), slots.select(~world.active)
    rank = free.ranks(len(world.active))
    with jax.named_scope(PRESENT):
        new = ~world.active & (rank < count)
        active = world.active | new
    ids = jnp.where(new, world.issued + rank, world.ids)
    ctx.faults.need("people", len(new) - free.size + count)

    columns = {name: jnp.where(new, jnp.zeros((), column.dtype), column) for name, column in world.columns.items()}
    # Constants come first, so that functions can read them. The newcomers are in masks, but not yet in counts.
    for name in sorted(wanted, key=lambda name: callable(wanted[name])):
        joined = world._replace(active=active, ids=ids, columns=dict(columns))
        view = state(replace(ctx, world=joined, changes=ctx.changes._replace(arrived=new, joining=new)))
        is_level = name in ctx.model.labels and isinstance(wanted[name], str | int | Levels)
        _write(ctx, columns, name, wanted[name] if is_level else values.resolve(view, wanted[name]), new)
    for clock in (name for name in map(clock_of, ctx.model.diseases) if name in columns):
        columns[clock] = jnp.where(new, ctx.world.time, columns[clock])
    before = {name: jnp.where(new, columns[name], column) for name, column in ctx.changes.before.columns.items()}
    arrived = new if ctx.changes.arrived is None else ctx.changes.arrived | new
    return ctx.changed(
        active=active,
        ids=ids,
        columns=columns,
        issued=world.issued + count,
        changes=ctx.changes._replace(before=ctx.changes.before._replace(columns=before), arrived=arrived),
        infections=infections.displaced(ctx.infections, new),
    )


def remove(ctx: StepContext, leaving: jax.Array) -> StepContext:
    """`State.remove`."""
    ctx.usage.people.removing.add(ctx.call.process)
    active = ctx.world.active & ~ctx.acting(leaving)
    ties, past = (
        {
            name: each._replace(end=jnp.where(take(active, each.a) & take(active, each.b), each.end, NEVER))
            for name, each in buffers.items()
        }
        for buffers in (ctx.world.ties, ctx.world.past)
    )
    arrived = None if ctx.changes.arrived is None else ctx.changes.arrived & active
    return ctx.changed(active=active, ties=ties, past=past, changes=ctx.changes._replace(arrived=arrived))


def hidden(ctx: StepContext, name: str) -> jax.Array:
    """A hidden int32 attribute. The first trace finds which ones a run needs, and until then they are 0."""
    ctx.usage.people.hidden.add(name)
    return ctx.world.columns.get(name, jnp.zeros_like(ctx.world.ids))


def with_stays(ctx: StepContext, name: str, ends: jax.Array) -> StepContext:
    """With the steps at which a transition's stays end."""
    stays = (*ctx.changes.stays, name.rstrip("'"))
    return ctx.changed(columns={**ctx.world.columns, name: ends}, changes=ctx.changes._replace(stays=stays))


def set_hidden(ctx: StepContext, name: str, value: jax.Array, mask: jax.Array) -> StepContext:
    """With new values of a hidden attribute, for those in a mask."""
    return ctx.changed(columns={**ctx.world.columns, name: jnp.where(ctx.acting(mask), value, hidden(ctx, name))})


def encoded(
    ctx: StepContext, name: str, value: Any, levels: tuple[Level, ...] | None, dtype: DTypeLike, key: Any
) -> jax.Array:
    """A value for an attribute of people or of ties, as it is held. `key` is what `Usage.fractional` knows it by."""
    if levels is None:
        if isinstance(value, Levels | str):
            raise TypeError(f"Attribute {name!r} holds numbers, not levels. To give it levels, declare them as a list.")
    elif isinstance(value, Levels):
        for level in value.levels if value.levels != levels else ():
            code_of(name, level, levels)
        value = value.codes_in(levels)
    else:
        value = code_of(name, value, levels)
    return _cast(ctx, name, ctx.each(value, f"The value of {name!r}"), dtype, key)


def _write(ctx: StepContext, columns: dict[str, jax.Array], name: str, value: Any, mask: jax.Array | None) -> None:
    ctx.attribute(name, columns)
    ctx.usage.people.written.add(name)
    old = columns[name]
    value = encoded(ctx, name, value, ctx.model.labels.get(name), old.dtype, name)
    columns[name] = value if mask is None else jnp.where(mask, value, old)
    if name in ctx.model.diseases and (timers := restarted(ctx, name)):
        held = {key: columns[key] for key in timers}
        new = columns[name]
        columns |= ctx.visit(lambda _: new != old, lambda held, some: some.put(held, timers, some.valid), held)


def restarted(ctx: StepContext, disease: str) -> dict[str, Numbers]:
    """The hidden attributes that time a disease's states, each with its value on entering a state."""
    timers = (name for name in ctx.world.columns if name == clock_of(disease) or name.startswith(stays_of(disease)))
    return {name: ctx.world.time if name == clock_of(disease) else 0 for name in timers}


def _cast(ctx: StepContext, name: str, value: Any, dtype: Any, key: Any) -> jax.Array:
    value = jnp.asarray(value)
    if dtype == jnp.bool_ and value.dtype != jnp.bool_:
        raise TypeError(f"{name!r} holds True or False, not {value.dtype}. Compare, or declare it with a number.")
    if jnp.issubdtype(dtype, jnp.integer) and jnp.issubdtype(value.dtype, jnp.floating):
        ctx.usage.people.fractional.add(key)
    return value.astype(dtype)
