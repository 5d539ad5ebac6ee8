"""Moving between states without contact: progression and recovery."""

import itertools
from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp

from jaxepi import checks, labelled
from jaxepi.arrays import random
from jaxepi.arrays.devices import barrier
from jaxepi.processes import changes, stays, values
from jaxepi.processes.state import Process, State, about, turn_of
from jaxepi.processes.turn import stays_of
from jaxepi.processes.values import Value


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
        turn, moves = turn_of(sim), list[tuple[str, str]]()
        own, bits = turn.disease, turn.bits()
        move = jnp.zeros(bits.shape, jnp.int8 if sum(len(each._shares()) for each in transitions) < 128 else jnp.int32)
        taken: dict[str, Any] = {}
        for each in sorted(transitions, key=lambda each: each.rate is None):
            sources = checks.names(each.source)
            turn.usage.course(own).moves.update(itertools.product(sources, each._shares()))
            limits = values.cumulative_shares(turn, values.resolve_shares(sim, each._shares()), sim.is_in(*sources))
            if each.rate is None:
                sim, leaving = _stays_ended(sim, each, sources)
                choice = turn.bits()
                for number, share in enumerate(limits, len(moves) + 1):
                    move = jnp.where(leaving & (move == 0) & random.chance(choice, share), number, move)
            else:
                rate = turn.one_or_each(values.resolve(sim, each.rate), "A rate")
                values.probability(turn, rate, sim.is_in(*sources))
                for source in sources:
                    inside = sim.is_in(source) & (sim.previous(own) == source if from_start else True)
                    # One uniform draw decides among the moves out of a state, each of which has its own interval.
                    for number, share in enumerate(limits, len(moves) + 1):
                        drawn = random.chance(bits, taken.get(source, 0) + rate * share)
                        move = jnp.where(inside & (move == 0) & drawn, number, move)
                    if source in taken:
                        total = taken[source] + rate
                        values.within(turn, total, 0, 1, f"the sum of the rates out of {source!r}", inside)
                    taken[source] = taken.get(source, 0) + rate
            moves += [(target, each._flow(own, target)) for target in each._shares()]
        move = barrier(move)
        for number, (target, flow) in enumerate(moves, 1):
            sim = sim.record(**{flow: move == number}).set(**{own: target}, where=move == number)
        return sim

    arrows = (f"{'/'.join(checks.names(each.source))} -> {'/'.join(each._shares())}" for each in transitions)
    progress.__name__ = f"progression {f'{disease}: ' if disease else ''}{', '.join(arrows)}"
    return progress


def _stays_ended(sim: State, transition: Transition, sources: tuple[str, ...]) -> tuple[State, jax.Array]:
    """The state with stays drawn for those who have none, and the mask of those whose stay is over."""
    turn, inside, elapsed = turn_of(sim), sim.is_in(*sources), sim.time_in_state
    name = f"{stays_of(turn.disease)}{'/'.join(sources)} -> {'/'.join(transition._shares())}"
    name += "'" * turn.stays.count(name)
    new = inside & (changes.hidden(turn, name) == 0)
    lengths = stays.drawn(sim, transition.stay, new, least=1, reached=elapsed)
    turn = changes.set_hidden(turn, name, sim.time + jnp.maximum(lengths - elapsed, 0), new)
    return State(replace(turn, stays=(*turn.stays, name.rstrip("'")))), inside & (sim.time >= turn.world.columns[name])
