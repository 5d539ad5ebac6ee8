"""The probability that a tie transmits, from the values that a transmission process was given."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxepi import checks
from jaxepi.arrays import sums
from jaxepi.arrays.indexing import take
from jaxepi.processes import values
from jaxepi.processes.levels import Levels
from jaxepi.processes.state import State, turn_of
from jaxepi.processes.values import Value


class End(NamedTuple):
    """One end of some ties."""

    slot: jax.Array
    status: Levels


class Multiplier(NamedTuple):
    """A multiplier's value at one end of some ties, and its largest value."""

    at: Callable[[End], Any]
    most: Any


def by_layer(value: Any, names: tuple[str, ...]) -> dict[str, Any]:
    if not isinstance(value, Mapping):
        return dict.fromkeys(names, value)
    for name in value:
        checks.require_known("layer of this transmission:", name, names)
    return {name: value.get(name, 1.0) for name in names}


def multipliers(
    sim: State, value: Any, names: tuple[str, ...], what: str, states: tuple[str, ...]
) -> dict[str, Multiplier]:
    turn = turn_of(sim)

    def resolved(value: Any) -> Multiplier:
        if isinstance(value, Mapping):
            for state in value:
                checks.require_known(f"layer or state for {what}:", state, states)
            parts = {state: resolved(value.get(state, 1.0)) for state in states}
            most = functools.reduce(jnp.maximum, [part.most for part in parts.values()])
            return Multiplier(lambda end: end.status.map({state: parts[state].at(end) for state in value}, 1.0), most)
        each = turn.one_or_each(values.resolve(sim, value), what)
        if not jnp.ndim(each):
            return Multiplier(lambda end: each, values.within(turn, each, 0, math.inf, what))
        each = jnp.where(turn.among() & (each != 0), each, 0).astype(jnp.float32)
        # As unsigned integers, floats keep their order, and those that are negative or NaN come above all others.
        most = lax.bitcast_convert_type(sums.largest(lax.bitcast_convert_type(each, jnp.uint32)), jnp.float32)
        return Multiplier(
            lambda end: lax.optimization_barrier(take(each, end.slot)), values.within(turn, most, 0, math.inf, what)
        )

    if isinstance(value, Mapping) and any(name in turn.setup.rules for name in value):
        return {name: resolved(each) for name, each in by_layer(value, names).items()}
    return dict.fromkeys(names, resolved(value))


class Risk:
    """The probability that a tie of one layer transmits, and its highest value."""

    def __init__(
        self, sim: State, inf_prob: Any, acts: Any, contact: Any, infectivity: Multiplier, susceptibility: Multiplier
    ) -> None:
        self._sim, self._infectivity, self._susceptibility = sim, infectivity, susceptibility
        self._of_ties = [
            value if values.takes_ties(value) else values.within(turn_of(sim), self._single(value, what), 0, high, what)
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

    def of(self, infector: End, infected: End) -> tuple[dict[str, Any], jax.Array]:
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
