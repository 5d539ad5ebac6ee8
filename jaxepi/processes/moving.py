"""Bringing a state's layers to a step: their moves, the attributes of new ties, and the memory of ended ones."""

import functools
import operator
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxepi.arrays.faults import Faults
from jaxepi.arrays.indexing import iota, take
from jaxepi.network import pairsets
from jaxepi.network.layer import FORMED, NEVER, TieSlots
from jaxepi.network.moves import Move, faults_of, moved
from jaxepi.processes import changes
from jaxepi.processes.on_demand import OnDemand
from jaxepi.processes.state import State
from jaxepi.processes.ties import Ties
from jaxepi.processes.turn import PRESENT, SUSPENDED, TieRows, Turn, World


def move(turn: Turn, name: str, how: Move, **besides: Any) -> Turn:
    """Bring a layer's ties to this step. `besides` are the optional fields of `People`."""
    (stream, _, movers), setup, world = turn.inputs, turn.setup, turn.world
    people = replace(turn.people(setup.rules[name].attributes), **besides)
    if setup.rules[name].adjusted:
        people = replace(people, leaving=_leaving(turn))
    turn = turn.changed(advanced=turn.advanced | {name})
    if name in setup.unbuilt and movers[name].dynamics.independent is not None:
        if how == "take_over":
            return turn
        layer = OnDemand(name, setup, movers[name], turn.faults, people, world.time, world.columns | world.variables)
        layer.begin(movers[name].stream(stream, world.time))
        return turn.changed(on_demand={**turn.on_demand, name: layer})
    if name not in world.ties:
        return turn
    old, given = world.ties[name], {}
    if FORMED in old.columns:
        # A slot holds a new tie if the move changes its time of formation.
        given = {FORMED: old.columns[FORMED] if how == "take_over" else jnp.full_like(old.end, NEVER)}
    new = old._replace(columns=given)
    if name in movers:
        new = moved(how, name, movers[name], stream, people, new, world.time, setup.capacities, turn.faults)
    if not given:
        return turn.changed(ties={**world.ties, name: new})
    fresh = new.columns[FORMED] != given[FORMED]
    formed = jnp.where(fresh, new.columns[FORMED], old.columns[FORMED])
    if how == "take_over":
        # A saved tie that had no age is given one here, and does not count as new.
        fresh &= (given[FORMED] != NEVER) | (new.a != old.a) | (new.b != old.b)
        formed = jnp.where(formed == NEVER, jnp.minimum(new.end, world.time) - 1, formed)
    new, past = new._replace(columns={**old.columns, FORMED: formed}), world.past
    if name in past and name in movers and how != "start":
        # A checkpoint's layer is taken over before it is resimulated, when processes still read the last step's ties.
        new, kept = _remembered(turn, name, old, new, fresh, new.end <= world.time - (how == "take_over"))
        past = {**past, name: kept}
    turn = turn.changed(ties={**world.ties, name: new}, past=past)
    return turn.changed(ties={**world.ties, name: _first_values(turn, name, new, fresh)})


def finished(turn: Turn) -> Turn:
    """At the end of a step, keep what was asked of layers on demand, and draw the rest of those that are recorded."""
    world = turn.world
    for name, layer in turn.on_demand.items():
        columns, variables = (
            {x: layer.memory.get(x, old) for x, old in own.items()} for own in (world.columns, world.variables)
        )
        world = world._replace(columns=columns, variables=variables)
        if name in world.ties:
            with turn.faults.stage(f"layer {name}"):
                a, b, valid = layer.whole(0, "ties", len(world.ties[name].a))
                valid &= take(world.active, a) & take(world.active, b)
                ties = pairsets.as_ties(world.ties[name], pairsets.Pairs(a, b, valid), world.time, world.time + 1)
            world = world._replace(ties={**world.ties, name: ties})
    return replace(turn, world=world)


def past_ties(turn: Turn, name: str) -> TieSlots:
    """Between steps, all the ties that can be traced on a layer that is drawn on demand."""
    world, setup = turn.world, turn.setup
    people, last = turn.people(setup.rules[name].attributes), world.time - 1

    def of_step(lag: jax.Array) -> tuple[TieSlots, jax.Array]:
        faults = Faults()
        layer = OnDemand(name, setup, turn.inputs.movers[name], faults, people, last, world.columns | world.variables)
        pairs = layer.whole(lag, "saved", setup.capacities[f"{name}/saved"])
        like = pairsets.no_ties(0, types={FORMED: jnp.int32})
        return pairsets.as_ties(like, pairs, last - lag, last - lag + 1), faults.needs[f"{name}/saved"]

    ties, needs = lax.map(of_step, iota(setup.known.read[name] + 1))
    faults_of(turn.faults, name).need("saved", needs.max())
    return jax.tree.map(jnp.ravel, ties)


def follow(old: World, turn: Turn) -> Turn:
    """Bring the layers that follow their people up to date, after a process has changed the world from `old`."""
    new = turn.world
    for name, rule in turn.setup.rules.items():
        if rule.resimulated or (turn.starting and name not in turn.advanced):
            continue
        # While tracing, an array that is still the same object cannot have changed.
        pairs = [(old.ids, new.ids)] + [(old.columns[each], new.columns[each]) for each in rule.attributes]
        if differences := [was != now for was, now in pairs if was is not now]:
            turn = move(turn, name, "advance", changed=new.active & functools.reduce(operator.or_, differences))
    return turn


def new_ties(turn: Turn, name: str, held: TieSlots, fresh: jax.Array) -> tuple[State, Ties]:
    """The arguments of a function that gives new ties an attribute."""
    with jax.named_scope(PRESENT):
        fresh &= held.end > turn.world.time
    return State(turn), Ties(turn, name, held, TieRows(fresh, held.a, held.b))


def _leaving(turn: Turn) -> jax.Array | None:
    """Whether any rate of departure is above 0; None if people may always leave, or never."""
    known = turn.setup.known
    if not known.removing or known.removing - known.departure_rates.keys():
        return None
    rates = [turn.inputs.params[name] for name in known.departure_rates.values() if name]
    return functools.reduce(operator.or_, [(rate != 0).any() for rate in rates], jnp.bool_(False))


def _first_values(turn: Turn, name: str, ties: TieSlots, fresh: jax.Array) -> TieSlots:
    columns = dict(ties.columns)
    if SUSPENDED in columns:
        columns[SUSPENDED] &= ~fresh
    attributes = turn.setup.tie_attributes.get(name, {})
    # Constants come first, so that functions can read them.
    for key in sorted(attributes, key=lambda key: callable(attributes[key].first)):
        value, levels = attributes[key].first, attributes[key].levels
        own = replace(turn.of(f"{turn.process}: attribute {key} of {name}"), due=None)
        if callable(value):
            value = value(*new_ties(own, name, ties._replace(columns=dict(columns)), fresh))
        on_ties = replace(own, on=TieRows(fresh, ties.a, ties.b))
        value = changes.encoded(on_ties, key, value, levels, columns[key].dtype, (name, key))
        columns[key] = jnp.where(fresh, value, columns[key])
    return ties._replace(columns=columns)


def _remembered(
    turn: Turn, name: str, old: TieSlots, new: TieSlots, fresh: jax.Array, over: jax.Array
) -> tuple[TieSlots, TieSlots]:
    """The buffers of present and of past ties, after moving the ties that have ended into the second."""
    time, memory = turn.world.time, turn.setup.known.read[name]
    with turn.faults.stage(f"the past of {name}"):
        old = old._replace(end=jnp.where(turn.cut[name], time, old.end)) if name in turn.cut else old
        gone = (old.end > time - memory) & (fresh | over)
        past, needed = pairsets.transferred(pairsets.ended(old, time), gone, turn.world.past[name], time - memory)
        faults_of(turn.faults, name).need("past", needed)
        return new._replace(end=jnp.where(over, NEVER, new.end)), past
