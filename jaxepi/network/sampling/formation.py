"""Drawing a set of new ties: exactly for attribute terms, and by parallel sweeps for degree terms and clustering.

A sweep adds a fresh independent draw to the current ties as "off" candidates, picks candidates that share no person
without looking at which are on, and switches each by a Metropolis step. The law of the ties is invariant under it.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxepi.arrays import random, sums
from jaxepi.arrays.devices import barrier
from jaxepi.arrays.faults import Faults
from jaxepi.arrays.indexing import NOWHERE, iota, joined, put, take
from jaxepi.arrays.kinds import STATIC, Array, PyTree, Truths
from jaxepi.arrays.loops import while_any
from jaxepi.arrays.random import Stream
from jaxepi.network import features, pairsets
from jaxepi.network.law import Factor, Linear, LogOdds, Main, TieLaw
from jaxepi.network.layer import People, Setting
from jaxepi.network.pairsets import PairBuffer, Pairs
from jaxepi.network.sampling import odds, pairing, triads, tuning
from jaxepi.network.sampling.by_group import propose_within
from jaxepi.network.sampling.degree_scaling import DegreeScaling
from jaxepi.network.sampling.proposal import Proposal, propose
from jaxepi.network.sampling.source import Candidates
from jaxepi.network.sampling.triads import Half, Neighbours, Triads
from jaxepi.network.within import OddsWithin

_OFFER = "_offer"
_MORE_SWEEPS = 2
_TAPER = 2  # the power of the excess of ties by which odds fall


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Weights:
    """`DegreeWeights` as float32 tables of shape (levels, degrees).

    Attributes:
        slope: the differences of `log_f`.
        offer: the rank of each cell's `log_g` among the distinct values, of which there are `offers`. The proposal
            reads it as one more attribute, and so can sort people by it.
        sweeps: None for no sweeps, so that none is compiled.
        pairing: (y, levels, degrees) if given, the first draw pairs ends. Sweeps follow where that cannot be trusted.
    """

    log_f: np.ndarray
    slope: np.ndarray
    log_g: np.ndarray
    log_keep: np.ndarray
    offer: np.ndarray
    ties_per_odds: np.ndarray
    sweeps: int | None
    pairing: np.ndarray | None
    offers: int = field(metadata=STATIC)
    by: Factor | None = field(metadata=STATIC)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Sampler:
    """A `TieLaw`, planned for a run. The proposal's log-odds include each end's `log_g`."""

    proposal: Proposal
    weights: Weights | None
    triads: Triads | None = None
    taper: float | None = None


def plan(
    law: TieLaw, eligible: str | None, size: int, setting: Setting, keeping: DegreeScaling | None = None
) -> Sampler:
    """Plan the draws of a law, on the host."""
    if isinstance(law.odds, OddsWithin):
        return Sampler(cast(Proposal, propose_within(law.odds, setting)), None)
    sampler = _planned(law, eligible, size, setting)
    clustering = None
    if law.shared is not None and law.triads is not None:
        clustering = Triads(law.shared.astype(np.float32), law.triads.offer, law.triads.sweeps)
    return Sampler(replace(sampler.proposal, keeping=keeping), sampler.weights, clustering, law.taper)


def is_paired(law: TieLaw) -> bool:
    """Whether a law is drawn by pairing ends, for which a pair's odds must be the product of a number at each."""
    by_ends = law.triads is None and all(isinstance(part, Main | Linear) for part in law.odds.parts)
    return by_ends and law.degree is not None and law.degree.pairing is not None


def _planned(law: TieLaw, eligible: str | None, size: int, setting: Setting) -> Sampler:
    draws = 1 + (law.triads.sweeps if law.triads else 0)
    if law.degree is None:
        return Sampler(propose(law.odds, eligible, size, setting, draws=draws), None)
    degree, people = law.degree, setting.population
    distinct, offer = np.unique(degree.log_g.round(6), return_inverse=True)
    offer = offer.reshape(degree.log_g.shape).astype(np.int32)
    constant, parts, volatile = law.odds.constant, law.odds.parts, None
    if len(distinct) == 1:
        constant += 2 * distinct[0]
    elif degree.log_g.shape[1] == 1 and degree.by is not None:
        parts += (Main(degree.by, distinct[offer[:, 0]]),)
    else:
        volatile = Factor((_OFFER,), (tuple(range(len(distinct))),))
        parts += (Main(volatile, distinct),)
        share = degree.people.ravel() / degree.people.sum()
        people = people.assign(**{_OFFER: np.random.default_rng(0).choice(offer.ravel(), people.size, p=share)})
    setting = replace(setting, population=people)
    pairs = is_paired(law)
    draws += 0 if pairs else degree.sweeps
    proposal = propose(LogOdds(constant, parts), eligible, size, setting, volatile, draws=draws)
    log_f = tuning.penalised(degree.log_f)
    by_ends = np.moveaxis(degree.pairing, 2, 0).astype(np.float32) if pairs and degree.pairing is not None else None
    tables: Any = [x.astype(np.float32) for x in (log_f, np.diff(log_f), distinct[offer], degree.log_keep)]
    tables += [
        offer,
        degree.ties_per_odds.astype(np.float32),
        degree.sweeps or None,
        by_ends,
        len(distinct),
        degree.by,
    ]
    return Sampler(proposal, Weights(*tables))


def draw(
    sampler: Sampler,
    stream: Stream,
    people: People,
    held: Pairs | None,
    capacities: Mapping[str, int],
    faults: Faults,
    start: Pairs | None = None,
) -> Pairs:
    """New ties, none of which is among those `held`. With `start`, the sweeps go on from those ties.

    Uses the buffer "new"; "suspects" where ties are held; and "offers" and "neighbours" for clustering.
    """
    drawing = _Drawing(sampler, people, held, capacities, faults)
    trusted: Truths = False
    if start is not None:
        new, size = pairsets.compact(start, capacities["new"])
        needs, outside = {"new": size}, jnp.bool_(False)
    elif sampler.weights is not None and sampler.weights.pairing is not None:
        (new, needs, trusted), outside = drawing.paired(stream), jnp.bool_(False)
    else:
        new, needs, outside = drawing.independent(stream)
        if held is None:
            new = pairsets.unrepeated(new, len(people.active), faults)
        if sampler.weights is not None:
            new = drawing.thinned(stream.named("thinning"), new)
    if (sweeps := drawing.sweeps()) is not None:
        sweeps, near = jnp.where(trusted, 0, sweeps), None
        if sampler.triads is not None:
            slots = len(people.active)
            near = triads.neighbours_of(new, held, slots, max(capacities["neighbours"] // slots, 2))
            needs |= {"offers": jnp.int32(0), "neighbours": _table_length(near)}

        def sweep(carry: PyTree) -> PyTree:
            index, on, near, needs, outside = carry
            off, more, left = drawing.independent(own := stream.at(index))
            frozen = None
            if sampler.triads is not None:
                frozen = Half(stream.named("halves").at(index // 2), index % 2)
                offered, more["offers"] = triads.offers(
                    own.named("offers"), sampler.triads.offer, near, frozen, capacities["offers"]
                )
                off = pairsets.join(off, offered)
            pool, near = drawing.switch(own.named("switching"), on, off, index < sweeps, near, frozen)
            on, size = pairsets.compact(pool, capacities["new"])
            more |= {"new": jnp.maximum(more["new"], size)} | ({"neighbours": _table_length(near)} if near else {})
            return index + 1, on, near, jax.tree.map(jnp.maximum, needs, more), outside | (left & (index < sweeps))

        first = (jnp.int32(0), new, near, needs, outside)
        _, new, _, needs, outside = while_any(lambda carry: carry[0] < sweeps, sweep, first)
    for buffer, length in needs.items():
        faults.need(buffer, length)
    drawing.source.report(outside)
    return new


def _tapered(sampler: Sampler, people: People, held: Pairs) -> jax.Array:
    """The multiplier of formation, damped while the ties exceed the taper.

    The threshold is raised by the user's multipliers, so that an intended rise in ties is not damped.
    """
    eligible, given = sampler.proposal.eligible, jnp.float32(1) if people.formation is None else people.formation
    limit = sampler.taper * sums.count(people.active & (people.columns[eligible].astype(bool) if eligible else True))
    for each, power in ((people.formation, 1), (people.dissolution, -1)):
        if each is not None:
            most = sums.largest(jnp.where(people.active, each**power, 0)) ** 2 if each.ndim else each**power
            limit *= jnp.maximum(most, 1)
    return given * jnp.minimum(limit / jnp.maximum(sums.count(held.valid), 1), 1) ** (_TAPER / (1 + given.ndim))


def _table_length(near: Neighbours) -> jax.Array:
    return jnp.minimum(sums.largest(near.degree), NOWHERE // len(near.degree)) * len(near.degree)


class _Drawing:
    """The steps of one draw, with the values that stay the same through its sweeps."""

    def __init__(
        self, sampler: Sampler, people: People, held: Pairs | None, capacities: Mapping[str, int], faults: Faults
    ) -> None:
        self._held, self._capacities, self._slots = held, capacities, len(people.active)
        self._weights: Any = sampler.weights
        self._triads: Any = sampler.triads
        self._faults = faults
        if self._weights is not None:
            by = self._weights.by
            self._level = None if by is None else features.levels(by, people, faults)
            self._degree = jnp.zeros(self._slots, jnp.int32) if held is None else pairsets.degrees(held, self._slots)
            offer = _look_up(self._weights.offer, self._level, self._degree)
            labels = {**people.labels, _OFFER: tuple(range(self._weights.offers))}
            people = replace(people, columns={**people.columns, _OFFER: offer}, labels=labels)
        self._people = people
        if sampler.taper is not None and held is not None:
            people = replace(people, formation=_tapered(sampler, people, held))
        self.source = sampler.proposal.source(people, faults)

    def sweeps(self) -> jax.Array | None:
        """How many sweeps follow the first draw. The plan assumed no multiplier of formation, so one adds sweeps."""
        planned = [each.sweeps for each in (self._weights, self._triads) if each and each.sweeps is not None]
        total, multiplier = jnp.int32(sum(planned)), self._people.formation
        if multiplier is None or not (self._weights or self._triads):
            return total if planned else None
        more = jnp.ceil((total + _MORE_SWEEPS) * jnp.sqrt(self.source.stretch)).astype(jnp.int32)
        return jnp.where(sums.count(self._people.active & (multiplier != 1)) > 0, more, total)

    def paired(self, stream: Stream) -> tuple[Pairs, dict[str, jax.Array], jax.Array]:
        """A draw by pairing ends, the buffers' needs, and whether it can be trusted."""
        weights, slot, level, degree = self._weights, iota(self._slots), self._level, self._degree
        log_u = self.source.log_odds(slot, slot) / 2 - _look_up(weights.log_g, level, degree)
        log_u = barrier(jnp.where(self.source.may, log_u, -jnp.inf))
        change = barrier(jax.vmap(lambda table: _look_up(table, level, degree))(weights.pairing))
        ties_per_odds = weights.ties_per_odds[0] if level is None else take(weights.ties_per_odds, level)
        buffer, trusted = pairing.paired(
            stream.named("ends"), log_u, change, degree, ties_per_odds, self._capacities["new"]
        )
        new, needs = self._unheld(buffer)
        return pairsets.unrepeated(new, self._slots, self._faults) if self._held is None else new, needs, trusted

    def independent(self, stream: Stream) -> tuple[Pairs, dict[str, jax.Array], jax.Array]:
        """Draw each pair that is not held, independently with odds `w g_i g_j`.

        Also returns the buffers' needs, and whether a user's term left its bounds.
        """

        def keep(buffer: PairBuffer, found: Candidates) -> PairBuffer:
            return pairsets.appended(buffer, *found.ties)

        buffer, outside = self.source.scan(stream, keep, pairsets.empty(self._capacities["new"]))
        return *self._unheld(buffer), outside

    def _unheld(self, buffer: PairBuffer) -> tuple[Pairs, dict[str, jax.Array]]:
        a, b, size = buffer
        new, needs = Pairs(a, b, iota(len(a)) < size), {"new": size}
        if self._held is not None:
            new, needs["suspects"] = pairsets.not_among(
                new, self._held, self._slots, self._capacities["suspects"], self._faults
            )
        return new, needs

    def thinned(self, stream: Stream, new: Pairs) -> Pairs:
        """Drop all the new ties of a person who drew more than the law favours, as in partial rejection sampling."""
        weights, gained = self._weights, pairsets.degrees(new, self._slots)
        ends = joined(new.a, new.b)
        level, before, more = self._level_of(ends), self._degree_of(ends), take(gained, ends)
        change = _look_up(weights.log_f, level, before + more) - _look_up(weights.log_f, level, before)
        log_g, log_keep = (_look_up(table, level, before) for table in (weights.log_g, weights.log_keep))
        keep = jnp.exp(change - log_keep - (more - 1) * log_g)
        kept = barrier((change > -tuning.PENALTY / 2) & random.chance(stream.bits(ends), keep))
        return new._replace(valid=new.valid & kept.reshape(2, -1).all(0))

    def switch(
        self, stream: Stream, on: Pairs, off: Pairs, wanted: jax.Array, near: Any, frozen: Any
    ) -> tuple[Pairs, Neighbours | None]:
        """The Metropolis step of a sweep, if it is `wanted`. The result spans both buffers."""
        pool = pairsets.join(on, off)
        is_on, free = iota(len(pool.a)) < len(on.a), pool.valid
        if near is not None:
            may = take(self.source.may, pool.a) & take(self.source.may, pool.b)
            free = barrier(free & may & ~frozen.has(pool.a, pool.b))
        # Pairs that share a person have different sums, and so different ranks.
        rank = random.scrambled(stream.named("priority"), pool.a + pool.b)
        picked = wanted & _matching(rank, pool._replace(valid=free), self._slots)
        # The log-odds that a candidate is on: log(w * ratio of f at both ends / P(drawn)), where P(drawn) = w g g / (1
        # + w g g).
        offered = self.source.log_odds(pool.a, pool.b)
        log_odds = hazard = odds.hazard(offered)
        if self._weights is not None:
            degree = self._degree + pairsets.degrees(on, self._slots) if near is None else near.degree
            for end in (pool.a, pool.b):
                level = self._level_of(end)
                log_odds += barrier(_look_up(self._weights.slope, level, take(degree, end) - is_on))
                log_odds -= _look_up(self._weights.log_g, level, self._degree_of(end))
        if near is not None:
            picked = barrier(picked)
            change, paths = triads.changes(self._triads.shared, near, frozen, pool._replace(valid=picked), rank | 1)
            # Offers from frozen two-paths raise the probability of being drawn.
            drawn = jnp.log(-jnp.expm1(-hazard - self._triads.offer * paths))
            log_odds += change + jnp.where(paths > 0, offered - hazard - drawn, 0)
        switched = picked & random.chance(stream.bits(pool.a, pool.b), jnp.exp(jnp.where(is_on, -log_odds, log_odds)))
        if near is not None:
            switched = barrier(switched)
            near = triads.switched(near, pool._replace(valid=switched), is_on)
        return pool._replace(valid=barrier(pool.valid & (is_on != switched))), near

    def _degree_of(self, slot: jax.Array) -> jax.Array:
        return jnp.zeros_like(slot) if self._held is None else take(self._degree, slot)

    def _level_of(self, slot: jax.Array) -> jax.Array | None:
        return None if self._level is None else take(self._level, slot)


def _look_up(table: Array, level: jax.Array | None, degree: jax.Array) -> jax.Array:
    columns = table.shape[1]
    column = jnp.clip(degree, 0, columns - 1)
    return take(table.ravel(), column if level is None else level * columns + column)


def _matching(rank: jax.Array, pool: Pairs, people: int) -> jax.Array:
    """The pairs that have the highest rank at both their ends. Of a repeated pair, the earliest copy."""
    best = put(jnp.zeros(people, jnp.uint32), pool.a, rank, pool.valid, "max")
    best = put(best, pool.b, rank, pool.valid, "max")
    picked = pool.valid & (take(best, pool.a) == rank) & (take(best, pool.b) == rank)
    place = iota(len(rank))
    return picked & (take(put(jnp.full(people, NOWHERE, jnp.int32), pool.a, place, picked, "min"), pool.a) == place)
