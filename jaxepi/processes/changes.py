"""Changing people: new values of attributes, arrivals into free slots, and departures."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp

from jaxepi import checks
from jaxepi.arrays import slots
from jaxepi.arrays.indexing import take
from jaxepi.network.layer import NEVER
from jaxepi.processes import values
from jaxepi.processes.levels import Levels, code_of
from jaxepi.processes.turn import PRESENT, Turn, clock_of, shown, stays_of


def assign(turn: Turn, new: Mapping[str, Any], where: Any) -> Turn:
    """`State.set`."""
    columns, variables = dict(turn.world.columns), dict(turn.world.variables)
    for name, value in new.items():
        if name in variables:
            if jnp.shape(value) != variables[name].shape or (where is not None and jnp.ndim(where)):
                raise ValueError(
                    f"Variable {name!r} has shape {variables[name].shape} and belongs to the whole replicate, so it "
                    f"takes neither a value of shape {jnp.shape(value)} nor a mask. For one a person, use an attribute."
                )
            value, when = (
                _cast(turn, name, value, variables[name].dtype, name),
                turn.acting(True if where is None else where),
            )
            variables[name] = value if when is True else jnp.where(when, value, variables[name])
        else:
            _write(turn, columns, name, value, turn.due if where is None else turn.acting(turn.among(where)))
    return turn.changed(columns=columns, variables=variables)


def add(turn: Turn, count: Any, given: Mapping[str, Any], state: Callable[[Turn], Any]) -> Turn:
    """`State.add`. Newcomers take the lowest free slots, so who sits where does not depend on the capacity."""
    world = turn.world
    turn.usage.arrivals = True
    turn.usage.events.append(("arrive", ""))
    wanted = {**turn.setup.newcomers, **given}
    missing = [name for name in shown(world.columns) if name not in wanted]
    if missing:
        raise ValueError(
            f"People arrive, but they have no value for {checks.listing(missing)}. "
            f"Give the model newcomers={{{missing[0]!r}: a value, or a function of the state}}."
        )
    count, free = turn.acting(values.count(turn, count)), slots.select(~world.active)
    rank = free.ranks(len(world.active))
    with jax.named_scope(PRESENT):
        new = ~world.active & (rank < count)
        active = world.active | new
    ids = jnp.where(new, world.issued + rank, world.ids)
    turn.faults.need("people", len(new) - free.size + count)

    columns = {name: jnp.where(new, jnp.zeros((), column.dtype), column) for name, column in world.columns.items()}
    # Constants come first, so that functions can read them. The newcomers are in masks, but not yet in counts.
    for name in sorted(wanted, key=lambda name: callable(wanted[name])):
        joined = world._replace(active=active, ids=ids, columns=dict(columns))
        view = state(replace(turn, world=joined, arrived=new, joining=new))
        is_level = name in turn.setup.labels and isinstance(wanted[name], str | int | Levels)
        _write(turn, columns, name, wanted[name] if is_level else values.resolve(view, wanted[name]), new)
    for clock in (name for name in map(clock_of, turn.setup.diseases) if name in columns):
        columns[clock] = jnp.where(new, turn.world.time, columns[clock])
    before = {name: jnp.where(new, columns[name], column) for name, column in turn.before.columns.items()}
    return turn.changed(
        active=active,
        ids=ids,
        columns=columns,
        issued=world.issued + count,
        before=turn.before._replace(columns=before),
        arrived=new if turn.arrived is None else turn.arrived | new,
        infections=tuple(replace(each, infected=each.infected & ~new) for each in turn.infections),
        displaced=len(turn.infections),
    )


def remove(turn: Turn, leaving: jax.Array) -> Turn:
    """`State.remove`."""
    turn.usage.removing.add(turn.process)
    active = turn.world.active & ~turn.acting(leaving)
    ties, past = (
        {
            name: each._replace(end=jnp.where(take(active, each.a) & take(active, each.b), each.end, NEVER))
            for name, each in buffers.items()
        }
        for buffers in (turn.world.ties, turn.world.past)
    )
    arrived = None if turn.arrived is None else turn.arrived & active
    return turn.changed(active=active, ties=ties, past=past, arrived=arrived)


def hidden(turn: Turn, name: str) -> jax.Array:
    """A hidden int32 attribute. The survey finds which ones a run needs, and until then they are 0."""
    turn.usage.hidden.add(name)
    return turn.world.columns.get(name, jnp.zeros_like(turn.world.ids))


def set_hidden(turn: Turn, name: str, value: jax.Array, mask: jax.Array) -> Turn:
    """With new values of a hidden attribute, for those in a mask."""
    return turn.changed(columns={**turn.world.columns, name: jnp.where(turn.acting(mask), value, hidden(turn, name))})


def encoded(turn: Turn, name: str, value: Any, levels: tuple[Any, ...] | None, dtype: Any, key: Any) -> jax.Array:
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
    return _cast(turn, name, turn.each(value, f"The value of {name!r}"), dtype, key)


def _write(turn: Turn, columns: dict[str, jax.Array], name: str, value: Any, mask: jax.Array | None) -> None:
    turn.attribute(name, columns)
    turn.usage.written.add(name)
    old = columns[name]
    value = encoded(turn, name, value, turn.setup.labels.get(name), old.dtype, name)
    columns[name] = value if mask is None else jnp.where(mask, value, old)
    if name in turn.setup.diseases and (timers := restarted(turn, name)):
        held = {key: columns[key] for key in timers}
        new = columns[name]
        columns |= turn.visit(lambda _: new != old, lambda held, some: some.put(held, timers, some.valid), held)


def restarted(turn: Turn, disease: str) -> dict[str, Any]:
    """The hidden attributes that time a disease's states, each with its value on entering a state."""
    timers = (name for name in turn.world.columns if name == clock_of(disease) or name.startswith(stays_of(disease)))
    return {name: turn.world.time if name == clock_of(disease) else 0 for name in timers}


def _cast(turn: Turn, name: str, value: Any, dtype: Any, key: Any) -> jax.Array:
    value = jnp.asarray(value)
    if dtype == jnp.bool_ and value.dtype != jnp.bool_:
        raise TypeError(f"{name!r} holds True or False, not {value.dtype}. Compare, or declare it with a number.")
    if jnp.issubdtype(dtype, jnp.integer) and jnp.issubdtype(value.dtype, jnp.floating):
        turn.usage.fractional.add(key)
    return value.astype(dtype)
