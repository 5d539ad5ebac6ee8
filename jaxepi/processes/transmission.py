"""Infection across ties.

Only ties that would transmit at the highest probability are looked at, and each then has its own probability tested
with the same draw. So the cost follows the number of infections, and a change of probability keeps the draws.
"""

import functools
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxepi import checks
from jaxepi.arrays import log, random, slots, sums
from jaxepi.arrays.indexing import put, take
from jaxepi.arrays.loops import anywhere, block_for
from jaxepi.arrays.random import Stream
from jaxepi.network.pairsets import Pairs
from jaxepi.network.sampling import dynamics, odds
from jaxepi.network.sampling.proposal import Candidates
from jaxepi.processes import contacts, values
from jaxepi.processes.context import STATUS, Infections
from jaxepi.processes.levels import Levels
from jaxepi.processes.state import Process, State
from jaxepi.processes.values import Value

_WORTH_SIFTING = 0.08

TRANSMISSION_COLUMNS = {
    **dict.fromkeys(("time", "infected", "infector", "layer"), jnp.int32),
    **dict.fromkeys(("inf_prob", "acts", "step_prob"), jnp.float32),
}


def transmission(
    source: str | Iterable[str],
    target: str,
    *,
    infectious: str | Iterable[str],
    inf_prob: Value | Mapping[str, Value],
    act_rate: Value | Mapping[str, Value] = 1.0,
    contact_prob: Value | Mapping[str, Value] = 1.0,
    infectivity: Value | Mapping[str, Value] = 1.0,
    susceptibility: Value | Mapping[str, Value] = 1.0,
    layers: str | Iterable[str] | None = None,
    passes_on: str | Iterable[str] | None = None,
    flow: str | None = None,
) -> Process:
    """The process in which infection crosses ties.

    A tie from an infectious to a susceptible person transmits with probability `contact_prob * (1 - (1 - p) **
    act_rate)`, where `p` is `inf_prob` times the infector's infectivity and the other's susceptibility. A person is
    infected once a step, and the infector is drawn uniformly from those whose ties transmitted.

    Any of the five values may be a mapping by layer. `inf_prob`, `act_rate` and `contact_prob` are single numbers, or
    functions `f(sim, infector, infected)` of both ends, which index attributes: `sim["age"][infector]`.

    Args:
        source: the susceptible state, or several.
        target: the state that the infected enter.
        infectious: the infectious state, or several.
        inf_prob: the probability for one act. As a mapping, it also chooses the layers.
        act_rate: acts on a tie in a step.
        contact_prob: the probability that a tie counts at all in a step.
        infectivity: one multiplier for all, one a person, or a mapping by state with 1 for the other states.
        susceptibility: likewise.
        layers: the layers that carry the infection; all by default.
        passes_on: attributes that the infected take from their infector, such as a strain.
        flow: the output that counts infections; by default named as in `Transition`.
    """
    sources, carriers, passed = checks.names(source), checks.names(infectious), checks.names(passes_on)
    if set(sources) & set(carriers):
        raise ValueError(f"{checks.listing(set(sources) & set(carriers))} cannot be both susceptible and infectious.")
    if layers is not None and isinstance(inf_prob, Mapping) and set(checks.names(layers)) != set(inf_prob):
        raise ValueError("`layers` and the mapping `inf_prob` name different layers. The mapping alone is enough.")
    chosen = tuple(inf_prob) if isinstance(inf_prob, Mapping) else None if layers is None else checks.names(layers)

    def infect(sim: State) -> State:
        names = contacts.named(sim, chosen)
        if not names:
            raise ValueError("Transmission needs ties, but the model has no layers.")
        spread = _Spread(sim, sources, carriers)
        of_ties = [_by_layer(value, names) for value in (inf_prob, act_rate, contact_prob)]
        of_people = [
            _multipliers(sim, infectivity, names, "infectivity", carriers),
            _multipliers(sim, susceptibility, names, "susceptibility", sources),
        ]
        for name in names:
            spread.over(name, _Risk(sim, *(each[name] for each in (*of_ties, *of_people))))
        sim, infected = spread.finish()
        sim = sim.record(**{flow or values.flow_name(sources, target): infected})
        return sim.set(**{name: sim.infector(name) for name in passed} | {"status": target}, where=infected)

    infect.__name__ = f"transmission {'/'.join(sources)} -> {target}"
    return infect


class _End(NamedTuple):
    """One end of some ties."""

    slot: jax.Array
    status: Levels


class _Multiplier(NamedTuple):
    """A multiplier's value at one end of some ties, and its largest value."""

    at: Callable[[_End], Any]
    most: Any


def _by_layer(value: Any, names: tuple[str, ...]) -> dict[str, Any]:
    if not isinstance(value, Mapping):
        return dict.fromkeys(names, value)
    for name in value:
        checks.require_known("layer of this transmission:", name, names)
    return {name: value.get(name, 1.0) for name in names}


def _multipliers(
    sim: State, value: Any, names: tuple[str, ...], what: str, states: tuple[str, ...]
) -> dict[str, _Multiplier]:
    def resolved(value: Any) -> _Multiplier:
        if isinstance(value, Mapping):
            for state in value:
                checks.require_known(f"layer or state for {what}:", state, states)
            parts = {state: resolved(value.get(state, 1.0)) for state in states}
            most = functools.reduce(jnp.maximum, [part.most for part in parts.values()])
            return _Multiplier(lambda end: end.status.map({state: parts[state].at(end) for state in value}, 1.0), most)
        each = sim._one_or_each(values.resolve(sim, value), what)
        if not jnp.ndim(each):
            return _Multiplier(lambda end: each, values.within(sim, each, 0, math.inf, what))
        each = lax.optimization_barrier(jnp.where(sim._among(None) & (each != 0), each, 0).astype(jnp.float32))
        # As unsigned integers, floats keep their order, and those that are negative or NaN come above all others.
        most = lax.bitcast_convert_type(sums.largest(lax.bitcast_convert_type(each, jnp.uint32)), jnp.float32)
        return _Multiplier(
            lambda end: lax.optimization_barrier(take(each, end.slot)), values.within(sim, most, 0, math.inf, what)
        )

    if isinstance(value, Mapping) and any(name in sim._context.plan.layers for name in value):
        return {name: resolved(each) for name, each in _by_layer(value, names).items()}
    return dict.fromkeys(names, resolved(value))


class _Risk:
    """The probability that a tie of one layer transmits, and its highest value."""

    def __init__(
        self, sim: State, inf_prob: Any, acts: Any, contact: Any, infectivity: _Multiplier, susceptibility: _Multiplier
    ) -> None:
        self._sim, self._infectivity, self._susceptibility = sim, infectivity, susceptibility
        self._of_ties = [
            value if values.takes_ties(value) else values.within(sim, self._single(value, what), 0, high, what)
            for value, what, high in (
                (inf_prob, "inf_prob", 1),
                (acts, "act_rate", math.inf),
                (contact, "contact_prob", 1),
            )
        ]
        inf_prob, acts, contact = self._of_ties
        per_act = 1.0 if callable(inf_prob) else jnp.minimum(inf_prob * infectivity.most * susceptibility.most, 1)
        per_step = 1.0 if callable(acts) else _per_step(per_act, acts)
        self.most = jnp.clip(jnp.nan_to_num(per_step * (1.0 if callable(contact) else contact) * 1.0001), 0, 1)

    def _single(self, value: Value, what: str) -> Any:
        value = values.resolve(self._sim, value)
        if jnp.ndim(value):
            raise ValueError(
                f"{what} must be a single number. For one a person, use infectivity or susceptibility; "
                "for one a tie, give a function of (sim, infector, infected)."
            )
        return value

    def of(self, infector: _End, infected: _End) -> tuple[dict[str, Any], jax.Array]:
        """The columns of the transmission table for these ties, and whether each is in range."""
        inf_prob, acts, contact = (
            value(self._sim, infector.slot, infected.slot) if callable(value) else value for value in self._of_ties
        )
        per_act = inf_prob * self._infectivity.at(infector) * self._susceptibility.at(infected)
        valid = (per_act >= 0) & (per_act <= 1 + 1e-5) & (acts >= 0) & (contact >= 0) & (contact <= 1)
        step_prob = contact * _per_step(jnp.minimum(per_act, 1), acts)
        return {"inf_prob": per_act, "acts": acts, "step_prob": step_prob}, jnp.asarray(valid)


def _per_step(per_act: Any, acts: Any) -> Any:
    if isinstance(acts, int | float) and acts == 1:
        return per_act
    return jnp.where(acts > 0, -jnp.expm1(acts * jnp.log1p(-per_act)), 0)


class _Hits(NamedTuple):
    """For each person, the highest rank among the ties that infected them (0 for none), and that tie's details."""

    rank: jax.Array
    details: dict[str, jax.Array]
    wrong: jax.Array


class _Spread:
    """One transmission process's infections, gathered layer by layer."""

    def __init__(self, sim: State, sources: tuple[str, ...], carriers: tuple[str, ...]) -> None:
        self._sim, self._sources, self._carriers = sim, sources, carriers
        self._codes = lax.optimization_barrier(jnp.where(sim._among(None), sim[STATUS].codes, -1))
        self._stream = sim._context.stream()
        kept = ["infector"] if sim._context.plan.infectors else []
        kept += ["layer", "inf_prob", "acts", "step_prob"] if "transmissions" in sim._world.logs else []
        details = {name: jnp.zeros(sim.ids.shape, TRANSMISSION_COLUMNS[name]) for name in kept}
        self._hits = _Hits(jnp.zeros(sim.ids.shape, jnp.uint32 if kept else jnp.uint8), details, jnp.bool_(False))

    def over(self, name: str, risk: _Risk) -> None:
        """Add the infections on a layer."""
        sim, stream = self._sim, self._stream.named(name)
        sim._context.usage.events.append(("transmit", name))
        if sim._context.starting:
            sim._context.usage.read.setdefault(name, 0)

        def attempt(hits: _Hits, a: jax.Array, b: jax.Array, valid: jax.Array, succeeds: Any) -> _Hits:
            first, second = lax.optimization_barrier((take(self._codes, a), take(self._codes, b)))
            valid, forward = valid & self._discordant(first, second), self._status(first).isin(self._carriers)
            # Most ties are of no interest by now. Pointing those at one slot keeps later look-ups in the cache.
            ends = valid * jnp.where(forward, a, b), valid * jnp.where(forward, b, a)
            infector, infected = lax.optimization_barrier(ends)
            details, in_range = risk.of(
                _End(infector, self._status(jnp.where(forward, first, second))),
                _End(infected, self._status(jnp.where(forward, second, first))),
            )
            hit, wrong = valid & succeeds(details["step_prob"]), hits.wrong | (valid & ~in_range).any()
            if not hits.details:
                return _Hits(put(hits.rank, infected, 1, hit), {}, wrong)
            # A rank belongs to the pair, so a pair that the stream offers twice is no likelier to be the infector.
            rank = stream.bits(b, a) | 1
            best = put(hits.rank, infected, rank, hit, "max")
            leads = hit & (take(best, infected) == rank)
            details |= {"infector": infector, "layer": list(sim._context.plan.layers).index(name)}
            return _Hits(
                best, {key: put(old, infected, details[key], leads) for key, old in hits.details.items()}, wrong
            )

        if name in sim._sources:
            self._from_stream(name, risk, attempt)
        else:
            self._from_ties(contacts.current(sim, name), stream, risk, attempt)

    def _from_ties(self, ties: Pairs, stream: Stream, risk: _Risk, attempt: Any) -> None:
        """A tie transmits if its own draw is below its probability."""

        def block(hits: _Hits, slot: jax.Array, valid: jax.Array) -> _Hits:
            a, b = take(ties.a, slot), take(ties.b, slot)
            return attempt(hits, a, b, valid, lambda probability: random.chance(stream.bits(a, b), probability))

        def drawn() -> jax.Array:
            return ties.valid & random.chance(stream.bits(ties.a, ties.b), risk.most)

        # Looking up both ends of every tie pays only where the draw alone leaves many. The result is the same.
        possible = lax.cond(
            anywhere(risk.most > _WORTH_SIFTING),
            lambda: slots.select(drawn() & self._discordant(*(take(self._codes, end) for end in ties[:2]))),
            lambda: slots.select(drawn()),
        )
        self._hits = slots.for_each(possible, block_for(len(ties.a) / 16), block, self._hits)

    def _from_stream(self, name: str, risk: _Risk, attempt: Any) -> None:
        """A pair has a tie that transmits if a candidate's mark is below the hazard of the two together."""

        def block(hits: _Hits, found: Candidates) -> _Hits:
            tie = jax.nn.sigmoid(found.log_odds)
            return attempt(
                hits, found.a, found.b, found.valid, lambda probability: found.mark < -odds.log1p(-tie * probability)
            )

        source = self._sim._sources[name]
        stream = dynamics.independent_stream(contacts.stream_of(self._sim, name))
        self._hits, outside = source.scan(stream, risk.most, source.proposal.block(1 / 32), block, self._hits)
        source.report(outside)

    def _status(self, codes: jax.Array) -> Levels:
        return Levels(codes, self._sim[STATUS].levels, STATUS)

    def _discordant(self, *codes: jax.Array) -> jax.Array:
        first, second = (self._status(each) for each in codes)
        forward = first.isin(self._carriers) & second.isin(self._sources)
        return forward | (second.isin(self._carriers) & first.isin(self._sources))

    def finish(self) -> tuple[State, jax.Array]:
        """The state with the infections noted, and the mask of the infected."""
        sim, (rank, details, wrong) = self._sim, self._hits
        sim._context.refuse(
            "on some tie, inf_prob times infectivity and susceptibility, or contact_prob, was not from 0 to 1, "
            "or act_rate was negative.",
            wrong,
        )
        infected, logs = rank > 0, dict(sim._world.logs)
        earlier, known = sim._infections or (False, None)
        infector = jnp.zeros(rank.shape, jnp.int32) if known is None else known
        if details:
            infector = jnp.where(infected, details["infector"], infector)

        def rows(slot: jax.Array) -> dict[str, Any]:
            ends = {"infected": take(sim.ids, slot), "infector": take(sim.ids, take(infector, slot))}
            return {name: take(column, slot) for name, column in details.items()} | ends | {"time": sim.time}

        if "transmissions" in logs:
            logs["transmissions"] = log.append(logs["transmissions"], infected, rows)
        return sim._with(logs=logs, _infections=Infections(earlier | infected, infector)), infected
