"""Moving between states without contact: progression and recovery."""

import itertools
from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxepi import checks, labelled
from jaxepi.arrays import random, sparse
from jaxepi.arrays.devices import barrier
from jaxepi.arrays.kinds import PyTree
from jaxepi.arrays.random import Stream
from jaxepi.arrays.sparse import Some
from jaxepi.processes import changes, stays, tallies, values
from jaxepi.processes.context import StepContext
from jaxepi.processes.levels import code_of
from jaxepi.processes.state import Process, State, about, context_of
from jaxepi.processes.values import Value
from jaxepi.processes.world import stays_of


@dataclass(frozen=True)
class Transition:
    """A move out of a state, for `progression`.

    Args:
        source: the state that people leave, or several.
        target: the state that they enter; or a mapping of several to their shares, one of which may be None: the rest.
        rate: the probability of leaving in a step, for all or for each person.
        flow: the output that counts the moves; by default `ir_flow`, or `acute_chronic_flow` for longer names.
            A mapping gives it by target.
        stay: in place of a rate, the number of steps in the state, which is drawn once, on entry. It is a value, a
            `Stay`, a mapping of numbers of steps to their probabilities, or a frozen SciPy distribution.

    Examples:
        >>> recovery = je.Transition("i", "r", rate=0.1)
        >>> onset = je.Transition("e", {"mild": None, "severe": 0.1}, stay=5)
    """

    source: str | Iterable[str]
    target: str | Mapping[str, Value | None]
    rate: Value | None = None
    _: KW_ONLY
    flow: str | Mapping[str, str] | None = None
    stay: Any = None

    def __post_init__(self) -> None:
        for name in ("target", "flow", "stay"):
            object.__setattr__(self, name, labelled.as_mapping(getattr(self, name), name))
        if (self.rate is None) == (self.stay is None):
            raise TypeError("A Transition takes either a rate, which is a probability in a step, or stay=, in steps.")
        if stays.is_distribution(self.rate):
            raise TypeError("A rate is a probability in a step. Give a distribution of lengths as stay=.")

    def _shares(self) -> Mapping[str, Value | None]:
        return self.target if isinstance(self.target, Mapping) else {self.target: None}

    def _flow(self, disease: str, target: str) -> str:
        default = values.flow_name(disease, checks.names(self.source), target)
        if isinstance(self.flow, Mapping):
            for name in self.flow:
                checks.require_known("target", name, self._shares())
            return self.flow.get(target, default)
        return self.flow or default


def progression(*transitions: Transition, from_start: bool = False, disease: str | None = None) -> Process:
    """The process that makes these transitions all at once, so that nobody makes two of them in a step.

    Transitions out of one state compete, and their rates may add up to at most 1. Those with rates are tried
    first, and then the first listed of the stays that have ended.

    Args:
        transitions: the moves.
        from_start: whether only those who have been in a state since the step began can leave it. A stay of
            `n` steps ends `n` steps after that of entry in any case.
        disease: whose states they are, in a model with several.

    Examples:
        >>> recover = je.progression(je.Transition("i", "r", stay=3))
        >>> model = je.Model(je.Population({"status": ["i"] * 10}), states=["i", "r"], processes=[recover])
        >>> je.simulate(model, steps=5)["ir_flow"].ravel().tolist()
        [0, 0, 0, 10, 0]
    """
    if not transitions or not all(isinstance(each, Transition) for each in transitions):
        raise TypeError('progression takes transitions, as in progression(Transition("i", "r", "rec_rate")).')

    def progress(sim: State) -> State:
        sim = about(sim, disease)
        exits, taken, stream = list[_Exit](), dict[str, Any](), context_of(sim).stream()
        for each in sorted(transitions, key=lambda each: each.rate is None):
            ctx, sources = context_of(sim), checks.names(each.source)
            ctx.usage.course(ctx.disease).moves.update(itertools.product(sources, each._shares()))
            limits = values.cumulative_shares(ctx, values.resolve_shares(sim, each._shares()), ctx.is_in(sources))
            limits = [ctx.one_or_each(limit, "A share") for limit in limits]
            targets = [(target, each._flow(ctx.disease, target)) for target in each._shares()]
            if each.rate is None:
                sim, name = _with_stays(sim, each, sources)
                exits.append(_Exit(sources, targets, limits, None, name, ctx.stream()))
                continue
            rate = ctx.one_or_each(values.resolve(sim, each.rate), "A rate")
            values.probability(ctx, rate, ctx.is_in(sources))
            for source in sources:
                if source in taken:
                    inside = ctx.is_in([source]) & (sim.previous(ctx.disease) == source if from_start else True)
                    values.within(ctx, taken[source] + rate, 0, 1, f"the sum of the rates out of {source!r}", inside)
                taken[source] = taken.get(source, 0) + rate
            exits.append(_Exit(sources, targets, limits, rate, "", stream))
        return State(_moved(context_of(sim), exits, from_start))

    arrows = (f"{'/'.join(checks.names(each.source))} -> {'/'.join(each._shares())}" for each in transitions)
    progress.__name__ = f"progression {f'{disease}: ' if disease else ''}{', '.join(arrows)}"
    return progress


class _Exit(NamedTuple):
    """A transition in one step.

    Attributes:
        targets: each state that it leads to, with the output that counts those moves.
        limits: the cumulative shares of the targets.
        ends: for a stay, which has no `rate`, the hidden attribute with the step at which it ends.
    """

    sources: tuple[str, ...]
    targets: list[tuple[str, str]]
    limits: list[Any]
    rate: Any
    ends: str
    stream: Stream


def _with_stays(sim: State, transition: Transition, sources: tuple[str, ...]) -> tuple[State, str]:
    """The state with stays drawn for those who have none, and the name of the attribute that holds their ends."""
    ctx = context_of(sim)
    name = f"{stays_of(ctx.disease)}{'/'.join(sources)} -> {'/'.join(transition._shares())}"
    name += "'" * ctx.changes.stays.count(name)
    ends = stays.ends(sim, transition.stay, ctx.is_in(sources), changes.hidden(ctx, name))
    return State(changes.with_stays(ctx, name, ends)), name


def _moved(ctx: StepContext, exits: list[_Exit], from_start: bool) -> StepContext:
    """Make the moves. Only those who are in a state that has an exit are visited."""
    own, time, timers = ctx.disease, ctx.world.time, changes.restarted(ctx, ctx.disease)
    states = ctx.attribute(own, ctx.world.columns)
    moves = [(code_of(own, target, states.levels), flow) for each in exits for target, flow in each.targets]
    numbers = np.arange(1, len(moves) + 1, dtype=np.int8 if len(moves) < 128 else np.int32)
    counted = ctx.setup.for_run and sparse.pays(len(states.codes))

    def able(carry: PyTree) -> jax.Array:
        return ctx.acting(ctx.rows & states.with_codes(carry[0]).isin(x for each in exits for x in each.sources))

    def block(carry: PyTree, some: Some) -> PyTree:
        codes, held, made, counts = carry
        state = states.with_codes(some.of(codes))
        move, taken, first = jnp.zeros(some.slot.shape, numbers.dtype), dict[str, Any](), 0
        settled = some.valid & (state.codes == some.of(ctx.changes.before.columns[own])) if from_start else some.valid
        again, bits = jnp.zeros_like(some.valid), barrier(exits[0].stream.bits(some.slot))
        for each in exits:
            limits = list(zip(numbers[first:], map(some.of, each.limits), strict=False))
            first += len(limits)
            if each.ends:
                leaving = some.valid & (move == 0) & state.isin(each.sources) & (time >= some.of(held[each.ends]))
                again, choice = again | leaving, barrier(each.stream.bits(some.slot))
                for number, share in reversed(limits):
                    move = jnp.where(leaving & (number == limits[-1][0] or random.chance(choice, share)), number, move)
                continue
            rate = some.of(each.rate)
            for source in each.sources:
                # One uniform draw decides among the moves out of a state, each of which has its own interval.
                for number, share in limits:
                    drawn = random.chance(bits, taken.get(source, 0) + rate * share)
                    move = jnp.where(settled & (state == source) & (move == 0) & drawn, number, move)
                taken[source] = taken.get(source, 0) + rate
        move, new = barrier(move), state.codes
        for number, (code, _) in zip(numbers, moves, strict=True):
            new = jnp.where(move == number, code, new)
        codes, made = some.put((codes, made), (new, move), move > 0)
        # A stay that leads back to its own state begins afresh.
        held = some.put(held, timers, again | (new != state.codes)) if timers else held
        return (
            codes,
            held,
            made,
            counts + (move[None] == numbers[:, None]).sum(1, dtype=jnp.int32) if counted else counts,
        )

    held = {name: ctx.world.columns[name] for name in timers}
    start = (states.codes, held, jnp.zeros(states.codes.shape, numbers.dtype), jnp.zeros(len(moves), jnp.int32))
    codes, held, made, counts = ctx.visit(able, block, start)
    for place, (_, flow) in enumerate(moves):
        ctx = tallies.record(ctx, {flow: made == numbers[place]}, {flow: counts[place]} if counted else None)
    ctx.usage.people.written.add(own)
    return ctx.changed(columns={**ctx.world.columns, **held, own: codes})
