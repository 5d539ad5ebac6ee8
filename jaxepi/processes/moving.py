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
from jaxepi.processes import changes, contacts, values
from jaxepi.processes.context import StepContext
from jaxepi.processes.on_demand import OnDemand
from jaxepi.processes.state import State
from jaxepi.processes.ties import Ties
from jaxepi.processes.world import PRESENT, SUSPENDED, TieRows, World, switch_of


def switched(ctx: StepContext, name: str, on: values.Value) -> StepContext:
    """At the beginning of a step, note whether a layer is on."""
    on = values.within(ctx, values.scalar(values.resolve(State(ctx), on), "A layer's switch"), 0, 1, "a layer's switch")
    ctx.refuse("a layer is on or off: 1 or 0. To thin its contacts, use contact_prob.", (on != 0) & (on != 1))
    last = jnp.where(on != 0, ctx.world.time, ctx.world.variables[switch_of(name)])
    return ctx.changed(variables=ctx.world.variables | {switch_of(name): last})


def move(ctx: StepContext, name: str, how: Move, **besides: Any) -> StepContext:
    """Bring a layer's ties to this step. `besides` are the optional fields of `People`."""
    (stream, _, movers), setup, world = ctx.inputs, ctx.setup, ctx.world
    people = replace(ctx.people(ctx.model.rules[name].attributes), **besides)
    if ctx.model.rules[name].adjusted:
        people = replace(people, leaving=_leaving(ctx))
    ctx = ctx.changed(layers=ctx.layers._replace(advanced=ctx.layers.advanced | {name}))
    if name in setup.unbuilt and movers[name].dynamics.independent is not None:
        if how == "take_over":
            return ctx
        layer = OnDemand(name, setup, movers[name], ctx.faults, people, world.time, world.columns | world.variables)
        layer.begin(movers[name].stream(stream, world.time))
        return ctx.changed(layers=ctx.layers._replace(on_demand={**ctx.layers.on_demand, name: layer}))
    if name not in world.ties:
        return ctx
    old, given = world.ties[name], {}
    if FORMED in old.columns:
        # A slot holds a new tie if the move changes its time of formation.
        given = {FORMED: old.columns[FORMED] if how == "take_over" else jnp.full_like(old.end, NEVER)}
    new = old._replace(columns=given)
    if name in movers:
        # A layer that is given goes on following its people, or its record, while it is off.
        when = contacts.is_on(ctx, name) if how == "advance" and ctx.model.rules[name].multipliers else None
        new = moved(how, name, movers[name], stream, people, new, world.time, setup.capacities, ctx.faults, when)
    if not given:
        return ctx.changed(ties={**world.ties, name: new})
    fresh = new.columns[FORMED] != given[FORMED]
    formed = jnp.where(fresh, new.columns[FORMED], old.columns[FORMED])
    if how == "take_over":
        # A saved tie that had no age is given one here, and does not count as new.
        fresh &= (given[FORMED] != NEVER) | (new.a != old.a) | (new.b != old.b)
        formed = jnp.where(formed == NEVER, jnp.minimum(new.end, world.time) - 1, formed)
    new, past = new._replace(columns={**old.columns, FORMED: formed}), world.past
    if name in past and name in movers and how != "start":
        # A checkpoint's layer is taken over before it is resimulated, when processes still read the last step's ties.
        new, kept = _remembered(ctx, name, old, new, fresh, new.end <= world.time - (how == "take_over"))
        past = {**past, name: kept}
    ctx = ctx.changed(ties={**world.ties, name: new}, past=past)
    return ctx.changed(ties={**world.ties, name: _first_values(ctx, name, new, fresh)})


def finished(ctx: StepContext) -> StepContext:
    """At the end of a step, keep what was asked of layers on demand, and draw the rest of those that are recorded."""
    world = ctx.world
    for name, layer in ctx.layers.on_demand.items():
        columns, variables = (
            {x: layer.memory.get(x, old) for x, old in own.items()} for own in (world.columns, world.variables)
        )
        world = world._replace(columns=columns, variables=variables)
        if name in world.ties:
            with ctx.faults.stage(f"layer {name}"):
                a, b, valid = layer.whole(0, "ties", len(world.ties[name].a))
                valid &= take(world.active, a) & take(world.active, b)
                ties = pairsets.as_ties(world.ties[name], pairsets.Pairs(a, b, valid), world.time, world.time + 1)
            world = world._replace(ties={**world.ties, name: ties})
    return replace(ctx, world=world)


def past_ties(ctx: StepContext, name: str) -> TieSlots:
    """Between steps, all the ties that can be traced on a layer that is drawn on demand."""
    world, setup = ctx.world, ctx.setup
    people, last = ctx.people(ctx.model.rules[name].attributes), world.time - 1

    def of_step(lag: jax.Array) -> tuple[TieSlots, jax.Array]:
        faults = Faults()
        layer = OnDemand(name, setup, ctx.inputs.movers[name], faults, people, last, world.columns | world.variables)
        pairs = layer.whole(lag, "saved", setup.capacities[f"{name}/saved"])
        like = pairsets.no_ties(0, types={FORMED: jnp.int32})
        return pairsets.as_ties(like, pairs, last - lag, last - lag + 1), faults.needs[f"{name}/saved"]

    ties, needs = lax.map(of_step, iota(setup.known.layers.windows[name] + 1))
    faults_of(ctx.faults, name).need("saved", needs.max())
    return jax.tree.map(jnp.ravel, ties)


def follow(old: World, ctx: StepContext) -> StepContext:
    """Bring the layers that follow their people up to date, after a process has changed the world from `old`."""
    new = ctx.world
    for name, rule in ctx.model.rules.items():
        if rule.resimulated or (ctx.starting and name not in ctx.layers.advanced):
            continue
        # While tracing, an array that is still the same object cannot have changed.
        pairs = [(old.ids, new.ids)] + [(old.columns[each], new.columns[each]) for each in rule.attributes]
        if differences := [was != now for was, now in pairs if was is not now]:
            ctx = move(ctx, name, "advance", changed=new.active & functools.reduce(operator.or_, differences))
    return ctx


def new_ties(ctx: StepContext, name: str, held: TieSlots, fresh: jax.Array) -> tuple[State, Ties]:
    """The arguments of a function that gives new ties an attribute."""
    with jax.named_scope(PRESENT):
        fresh &= held.end > ctx.world.time
    return State(ctx), Ties(ctx, name, held, TieRows(fresh, held.a, held.b))


def _leaving(ctx: StepContext) -> jax.Array | None:
    """Whether any rate of departure is above 0; None if people may always leave, or never."""
    known = ctx.setup.known
    if not known.people.removing or known.people.removing - known.people.departure_rates.keys():
        return None
    rates = [ctx.inputs.params[name] for name in known.people.departure_rates.values() if name]
    return functools.reduce(operator.or_, [(rate != 0).any() for rate in rates], jnp.bool_(False))


def _first_values(ctx: StepContext, name: str, ties: TieSlots, fresh: jax.Array) -> TieSlots:
    columns = dict(ties.columns)
    if SUSPENDED in columns:
        columns[SUSPENDED] &= ~fresh
    attributes = ctx.model.tie_attributes.get(name, {})
    # Constants come first, so that functions can read them.
    for key in sorted(attributes, key=lambda key: callable(attributes[key].first)):
        value, levels = attributes[key].first, attributes[key].levels
        own = ctx.of(f"{ctx.call.process}: attribute {key} of {name}").calling(due=None)
        if callable(value):
            value = value(*new_ties(own, name, ties._replace(columns=dict(columns)), fresh))
        on_ties = own.calling(on=TieRows(fresh, ties.a, ties.b))
        value = changes.encoded(on_ties, key, value, levels, columns[key].dtype, (name, key))
        columns[key] = jnp.where(fresh, value, columns[key])
    return ties._replace(columns=columns)


def _remembered(
    ctx: StepContext, name: str, old: TieSlots, new: TieSlots, fresh: jax.Array, over: jax.Array
) -> tuple[TieSlots, TieSlots]:
    """The buffers of present and of past ties, after moving the ties that have ended into the second."""
    time, memory = ctx.world.time, ctx.setup.known.layers.windows[name]
    with ctx.faults.stage(f"the past of {name}"):
        old = old._replace(end=jnp.where(ctx.layers.cut[name], time, old.end)) if name in ctx.layers.cut else old
        if (last := ctx.changes.before.variables.get(switch_of(name))) is not None:
            old = contacts.as_last_met(old, last, last + 1)
        gone = (old.end > time - memory) & (fresh | over)
        past, needed = pairsets.transferred(pairsets.ended(old, time), gone, ctx.world.past[name], time - memory)
        faults_of(ctx.faults, name).need("past", needed)
        return new._replace(end=jnp.where(over, NEVER, new.end)), past
