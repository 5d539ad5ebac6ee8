"""Ageing, departures and arrivals."""

import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxepi import bands, checks, labelled
from jaxepi.arrays import sums
from jaxepi.arrays.devices import barrier
from jaxepi.arrays.indexing import search, take, whole
from jaxepi.arrays.kinds import Level
from jaxepi.processes import values
from jaxepi.processes.levels import Levels
from jaxepi.processes.state import Process, State, about, context_of
from jaxepi.processes.values import Value

_TICKS_A_YEAR = 8192


def ageing(attribute: str = "age", *, steps_per_year: float) -> Process:
    """The process that adds a step to everybody's age in years.

    Adding 1/365 to a float32 again and again drifts by days. So ages are counted in whole ticks of about an hour,
    a whole number of which make a step, and birthdays fall on the right step for ever.

    Examples:
        >>> people, processes = je.Population({"age": [20.0]}), [je.ageing(steps_per_year=2)]
        >>> model = je.Model(people, states=["s"], processes=processes, outputs={"mean_age": je.mean("age")})
        >>> je.simulate(model, steps=3)["mean_age"].ravel().tolist()
        [20.0, 20.5, 21.0]
    """
    if checks.positive("steps_per_year", steps_per_year) > 10_000:
        raise ValueError(f"steps_per_year must be at most 10,000, not {steps_per_year:g}.")
    steps_per_year = np.asarray(steps_per_year).item()
    ticks_a_step = math.ceil(_TICKS_A_YEAR / steps_per_year)
    ticks_a_year = ticks_a_step * steps_per_year

    def age(sim: State) -> State:
        ticks = jnp.round(jnp.asarray(sim[attribute], jnp.float32) * ticks_a_year) + ticks_a_step
        years = ticks / ticks_a_year
        birthday = jnp.abs(ticks - jnp.round(years) * ticks_a_year) < 0.5
        return sim.set(**{attribute: barrier(jnp.where(birthday, jnp.round(years), years))})

    age.__name__ = "ageing" if attribute == "age" else f"ageing {attribute}"
    return age


def departures(
    rate: Value,
    *,
    by: str | None = None,
    multiplier: Value | Mapping[str, Value] = 1.0,
    flow: str = "d_flow",
    state_flows: Mapping[str, str] | None = None,
    disease: str | None = None,
) -> Process:
    """The process in which people die or move away. A departure ends all of a person's ties.

    Args:
        rate: the probability of leaving in a step, for all or for each person; or, with `by`, a table of them.
        by: the attribute that picks from the table. A Series or a mapping goes by its labels: levels, or for a number
            its bands, such as "18-64", or their lower bounds. A list has one rate for each level, or for each whole
            number from 0 (such as age in years). The last number's rate serves everybody above it.
        multiplier: of the rate. A mapping gives it by state, with 1 for the other states.
        flow: the output that counts departures.
        state_flows: by state, the output that counts the departures from it.
        disease: whose states those are, in a model with several.

    Examples:
        >>> deaths = je.departures({0: 0.0001, 65: 0.001}, by="age", multiplier={"i": 10})
    """
    multiplier, labels = labelled.as_mapping(multiplier, "multiplier"), tuple[Level, ...]()
    if by is not None and isinstance(table := labelled.as_mapping(rate, "rate"), Mapping):
        labels, rate = tuple(table), list(table.values())

    def depart(sim: State) -> State:
        sim = about(sim, disease)
        ctx, risk = context_of(sim), values.resolve(sim, rate)
        if (name := values.parameter_of(ctx, risk)) or not (isinstance(risk, jax.Array) or np.any(risk)):
            ctx.usage.people.departure_rates[ctx.call.process] = name or None
        if by is not None:
            risk = _from_table(sim, jnp.asarray(values.probability(ctx, risk), jnp.float32), by, labels, name)
        elif jnp.shape(risk) not in ((), sim.ids.shape):
            raise ValueError('The rate is a table. Say which attribute picks from it, as in by="age".')
        else:
            values.probability(ctx, risk)
        leaving = sim.chance(risk * _by_state(sim, multiplier, "the multiplier"))
        sim = sim.record(**{flow: leaving})
        for state, output in (state_flows or {}).items():
            sim = sim.record(**{output: leaving & sim.is_in(state)})
        return sim.remove(leaving)

    depart.__name__ = "departures"
    return depart


def arrivals(rate: Value, *, flow: str = "a_flow", from_start: bool = False) -> Process:
    """The process in which people are born or move in, with the model's `newcomers` values.

    Args:
        rate: their number is Poisson, with a mean of this rate times the number of people.
        flow: the output that counts them.
        from_start: whether to count the people as the step began, as EpiModel does. Only then do equal rates of
            departure and arrival keep the mean size: otherwise it shrinks by the square of the rate in each step.

    Examples:
        >>> people = je.Population({"age": [30] * 100})
        >>> model = je.Model(people, states=["s"], processes=[je.arrivals(0.01)], newcomers={"age": 0})
    """

    def arrive(sim: State) -> State:
        people = sums.count(context_of(sim).changes.before.active) if from_start else sim.count()
        mean = values.within(context_of(sim), values.resolve(sim, rate), 0, math.inf, "the rate") * people
        after = sim.add(sim.poisson(mean))
        return after.record(**{flow: after.ids != sim.ids})

    arrive.__name__ = "arrivals"
    return arrive


def _from_table(sim: State, table: jax.Array, by: str, labels: tuple[Level, ...], parameter: str) -> jax.Array:
    key, ctx = sim[by], context_of(sim)
    labels, levels = labels or ctx.model.indexes.get(parameter, ()), key.levels if isinstance(key, Levels) else ()
    if parameter:
        ctx.usage.parameters.tables[parameter] = levels
    if table.ndim != 1 or (levels and not labels and len(table) != len(levels)):
        wanted = f"each of its {len(levels)} levels" if levels else "each whole number from 0"
        raise ValueError(f"With by={by!r} the rate must be a table with one value for {wanted}.")
    if not labels:
        ctx.usage.parameters.by_position.add((by, len(table)))
    if levels:
        order = labelled.places(labels or levels, levels, f"level of {by!r}:", "rate")
        return take(table[np.array(order)] if labels else table, key.codes.astype(jnp.int32))
    found = bands.read(labels or [0], f"{by!r} is a number, so the rates go by its bands")
    bounds, last = np.array([band.low for band in found]), max(found)
    if last.high < math.inf:
        advice = f"Add a rate for {last.high:g}+, or call that band {last.low:g}+."
        ctx.refuse(
            f"somebody's {by} is beyond the last band of rates, {last}. {advice}",
            (ctx.among() & (key >= last.high)).any(),
        )
    values.within(ctx, key, bounds.min(), math.inf, f"attribute {by!r}")
    if not labels:
        return take(table, barrier(whole(jnp.minimum(key, len(table) - 1))))
    band = search(jnp.asarray(np.sort(bounds), jnp.float32), key.astype(jnp.float32))
    return take(table[np.argsort(bounds)], barrier(band))


def _by_state(sim: State, value: Value | Mapping[str, Value], what: str) -> Any:
    """A multiplier for each person, or one for all. A mapping gives it by state, with 1 for the other states."""
    ctx = context_of(sim)
    if isinstance(value, Mapping):
        return sim[ctx.disease].map({state: _by_state(sim, each, what) for state, each in value.items()}, default=1.0)
    return values.within(ctx, ctx.one_or_each(values.resolve(sim, value), what), 0, math.inf, what)
