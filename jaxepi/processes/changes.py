"""Changing people: new values of attributes, arrivals into free slots, and departures."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp

from jaxepi import checks
from jaxepi.arrays import slots
from jaxepi.arrays.indexing import take
from jaxepi.network.layer import NEVER
from jaxepi.processes import values
from jaxepi.processes.context import ENTERED, STATUS, Infections
from jaxepi.processes.levels import Levels, code_of

if TYPE_CHECKING:
    from jaxepi.processes.state import State


def assign(sim: State, new: Mapping[str, Any], where: Any) -> State:
    """`State.set`."""
    columns, variables = dict(sim._world.columns), dict(sim._world.variables)
    for name, value in new.items():
        if name in variables:
            if jnp.shape(value) != variables[name].shape or (where is not None and jnp.ndim(where)):
                raise ValueError(
                    f"Variable {name!r} has shape {variables[name].shape} and belongs to the whole replicate, so it "
                    f"takes neither a value of shape {jnp.shape(value)} nor a mask. For one a person, use an attribute."
                )
            value = _cast(sim, name, value, variables[name].dtype)
            variables[name] = value if where is None else jnp.where(where, value, variables[name])
        else:
            _write(sim, columns, name, value, None if where is None else sim._among(where))
    return sim._with(columns=columns, variables=variables)


def add(sim: State, count: Any, given: Mapping[str, Any]) -> State:
    """`State.add`. Newcomers take the lowest free slots, so who sits where does not depend on the capacity."""
    world, context = sim._world, sim._context
    context.usage.arrivals = True
    context.usage.events.append(("arrive", ""))
    wanted = {**context.plan.newcomers, **given}
    missing = [name for name in world.columns if name not in wanted and name != ENTERED]
    if missing:
        raise ValueError(
            f"People arrive, but they have no value for {checks.listing(missing)}. "
            f"Give the model newcomers={{{missing[0]!r}: a value, or a function of the state}}."
        )
    count, free = values.count(sim, count), slots.select(~world.active)
    rank = free.ranks(len(world.active))
    new = ~world.active & (rank < count)
    active, ids = world.active | new, jnp.where(new, world.issued + rank, world.ids)
    unplaced = world.unplaced + jnp.maximum(count - free.size, 0)
    context.faults.need("people", len(new) - free.size + jnp.minimum(count, free.size) + unplaced)

    columns = {name: jnp.where(new, jnp.zeros((), column.dtype), column) for name, column in world.columns.items()}
    # Constants come first, so that functions can read them. The newcomers are in masks, but not yet in counts.
    for name in sorted(wanted, key=lambda name: callable(wanted[name])):
        view = sim._with(active=active, ids=ids, columns=dict(columns), _arrived=new, _joining=new)
        context.updates -= 1
        is_level = name in context.plan.labels and isinstance(wanted[name], str | int | Levels)
        _write(sim, columns, name, wanted[name] if is_level else values.resolve(view, wanted[name]), new)
    if ENTERED in columns:
        columns[ENTERED] = jnp.where(new, sim.time, columns[ENTERED])
    before = {name: jnp.where(new, columns[name], column) for name, column in sim._before.columns.items()}
    return sim._with(
        active=active,
        ids=ids,
        columns=columns,
        issued=world.issued + count,
        unplaced=unplaced,
        _before=sim._before._replace(columns=before),
        _arrived=new if sim._arrived is None else sim._arrived | new,
        _infections=sim._infections and Infections(sim._infections.infected & ~new, None),
    )


def remove(sim: State, leaving: jax.Array) -> State:
    """`State.remove`."""
    sim._context.usage.departures = True
    active = sim._world.active & ~leaving
    ties = {
        name: each._replace(end=jnp.where(take(active, each.a) & take(active, each.b), each.end, NEVER))
        for name, each in sim._world.ties.items()
    }
    return sim._with(active=active, ties=ties, _arrived=None if sim._arrived is None else sim._arrived & active)


def _write(sim: State, columns: dict[str, jax.Array], name: str, value: Any, mask: jax.Array | None) -> None:
    sim._attribute(name, columns)
    sim._context.usage.written.add(name)
    old, levels = columns[name], sim._context.plan.labels.get(name)
    if levels is None:
        if isinstance(value, Levels | str):
            raise TypeError(f"Attribute {name!r} holds numbers, not levels. To give it levels, declare them as a list.")
    elif isinstance(value, Levels):
        for level in value.levels if value.levels != levels else ():
            code_of(name, level, levels)
        value = value.codes_in(levels)
    else:
        value = code_of(name, value, levels)
    value = _cast(sim, name, sim._each(value, f"The value of {name!r}"), old.dtype)
    columns[name] = value if mask is None else jnp.where(mask, value, old)
    if name == STATUS and ENTERED in columns:
        columns[ENTERED] = jnp.where(columns[name] != old, sim.time, columns[ENTERED])


def _cast(sim: State, name: str, value: Any, dtype: Any) -> jax.Array:
    value = jnp.asarray(value)
    if dtype == jnp.bool_ and value.dtype != jnp.bool_:
        raise TypeError(f"{name!r} holds True or False, not {value.dtype}. Compare, or declare it with a number.")
    if jnp.issubdtype(dtype, jnp.integer) and jnp.issubdtype(value.dtype, jnp.floating):
        sim._context.usage.fractional.add(name)
    return value.astype(dtype)
