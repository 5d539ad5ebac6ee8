"""Moving between states without contact: the first cases, progression and recovery."""

from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import jax.numpy as jnp
from jax import lax

from jaxepi import checks
from jaxepi.arrays import random
from jaxepi.processes import values
from jaxepi.processes.state import Process, State, turn_of
from jaxepi.processes.turn import STATUS
from jaxepi.processes.values import Mask, Value


@dataclass(frozen=True)
class Transition:
    """A move out of a state, for `progression`.

    Args:
        source: the state that people leave, or several.
        target: the state that they enter; or a mapping of several to their shares, one of which may be None: the rest.
        rate: the probability of leaving in a step, for all or for each person.
        flow: the output that counts the moves; by default `ir_flow`, or `acute_chronic_flow` for longer names.
            A mapping gives it by target.
    """

    source: str | Iterable[str]
    target: str | Mapping[str, Value | None]
    rate: Value
    _: KW_ONLY
    flow: str | Mapping[str, str] | None = None

    def _shares(self) -> Mapping[str, Value | None]:
        return self.target if isinstance(self.target, Mapping) else {self.target: None}

    def _flow(self, target: str) -> str:
        default = values.flow_name(checks.names(self.source), target)
        if isinstance(self.flow, Mapping):
            for name in self.flow:
                checks.require_known("target", name, self._shares())
            return self.flow.get(target, default)
        return self.flow or default


def progression(*transitions: Transition, from_start: bool = False) -> Process:
    """The process that makes these transitions all at once, so that nobody makes two of them in a step.

    Transitions out of one state compete, and their rates may add up to at most 1.

    Args:
        transitions: the moves.
        from_start: whether only those who have been in a state since the step began can leave it.
    """
    if not transitions or not all(isinstance(each, Transition) for each in transitions):
        raise TypeError('progression takes transitions, as in progression(Transition("i", "r", "rec_rate")).')

    def progress(sim: State) -> State:
        turn = turn_of(sim)
        bits, moves = turn.bits(), list[tuple[str, str]]()
        move = jnp.zeros(bits.shape, jnp.int8 if sum(len(each._shares()) for each in transitions) < 128 else jnp.int32)
        taken: dict[str, Any] = {}
        for each in transitions:
            sources = checks.names(each.source)
            rate = turn.one_or_each(values.resolve(sim, each.rate), "A rate")
            values.probability(turn, rate, sim.is_in(*sources))
            limits = values.cumulative_shares(turn, values.resolve_shares(sim, each._shares()), sim.is_in(*sources))
            for source in sources:
                inside = sim.is_in(source) & (sim.previous(STATUS) == source if from_start else True)
                # Each move has its own stretch of one draw, after those of earlier moves out of the same state.
                for number, share in enumerate(limits, len(moves) + 1):
                    drawn = random.chance(bits, taken.get(source, 0) + rate * share)
                    move = jnp.where(inside & (move == 0) & drawn, number, move)
                if source in taken:
                    values.within(turn, taken[source] + rate, 0, 1, f"the sum of the rates out of {source!r}", inside)
                taken[source] = taken.get(source, 0) + rate
            moves += [(target, each._flow(target)) for target in each._shares()]
        move = lax.optimization_barrier(move)
        for number, (target, flow) in enumerate(moves, 1):
            sim = sim.record(**{flow: move == number}).set(status=target, where=move == number)
        return sim

    arrows = (f"{'/'.join(checks.names(each.source))} -> {'/'.join(each._shares())}" for each in transitions)
    progress.__name__ = f"progression {', '.join(arrows)}"
    return progress


def first_cases(
    state: str, *, count: Value | None = None, share: Value | None = None, where: Mask | None = None
) -> Process:
    """The initial process that puts randomly chosen people into a state. They come from the model's first state.

    Args:
        state: the state that they enter.
        count: how many, rounded to a whole number.
        share: or else, what share of the people in `where`.
        where: who may be chosen, as a boolean attribute or a function of the state; everybody by default.
    """
    if (count is None) == (share is None):
        raise ValueError("first_cases takes either a count or a share.")

    def seed(sim: State) -> State:
        turn = turn_of(sim)
        among = turn.among(values.mask(sim, where))
        if share is None:
            number = values.within(turn, values.resolve(sim, count), 0, len(among), "the number of first cases")
        else:
            number = values.probability(turn, values.resolve(sim, share)) * sim.count(among)
        among &= sim.is_in(sim[STATUS].levels[0])
        turn.refuse("there are fewer people to choose from than first cases.", jnp.round(number) > sim.count(among))
        return sim.set(status=state, where=sim.sample(number, among))

    seed.__name__ = f"first cases {state}"
    return seed
