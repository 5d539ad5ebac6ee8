"""The probability that a tie transmits, from the values that a transmission process was given."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxepi import checks
from jaxepi.arrays import sums
from jaxepi.arrays.devices import barrier
from jaxepi.arrays.indexing import take
from jaxepi.arrays.kinds import Numbers
from jaxepi.processes import values
from jaxepi.processes.immunity import Escape
from jaxepi.processes.levels import Levels
from jaxepi.processes.state import State, context_of
from jaxepi.processes.ties import Ties
from jaxepi.processes.values import Value

_OF_TIES = (("inf_prob", 1), ("act_rate", math.inf), ("contact_prob", 1))


class End(NamedTuple):
    """One end of some ties."""

    slot: jax.Array
    status: Levels


class Multiplier(NamedTuple):
    """A multiplier's value at one end of some ties, and its largest value."""

    at: Callable[[End], Any]
    most: Numbers


def by_layer(value: Any, names: tuple[str, ...]) -> dict[str, Any]:
    if not isinstance(value, Mapping):
        return dict.fromkeys(names, value)
    for name in value:
        checks.require_known("layer of this transmission:", name, names)
    return {name: value.get(name, 1.0) for name in names}


def multipliers(
    sim: State, value: Any, names: tuple[str, ...], what: str, states: tuple[str, ...]
) -> dict[str, Multiplier]:
    """By layer, infectivity or susceptibility. `states` are those by which it may be given."""
    ctx = context_of(sim)

    def resolved(value: Any) -> Multiplier:
        if isinstance(value, Mapping):
            for state in value:
                checks.require_known(f"layer or state for {what}:", state, states)
            parts = {state: resolved(value.get(state, 1.0)) for state in states}
            most = functools.reduce(jnp.maximum, [part.most for part in parts.values()])
            return Multiplier(lambda end: end.status.map({state: parts[state].at(end) for state in value}, 1.0), most)
        each = ctx.one_or_each(values.resolve(sim, value), what)
        if not jnp.ndim(each):
            return Multiplier(lambda end: each, values.within(ctx, each, 0, math.inf, what))
        each = jnp.where(ctx.among() & (each != 0), each, 0).astype(jnp.float32)
        # As unsigned integers, floats keep their order, and those that are negative or NaN come above all others.
        most = lax.bitcast_convert_type(sums.largest(lax.bitcast_convert_type(each, jnp.uint32)), jnp.float32)
        return Multiplier(lambda end: barrier(take(each, end.slot)), values.within(ctx, most, 0, math.inf, what))

    if isinstance(value, Mapping) and any(name in ctx.model.rules for name in value):
        return {name: resolved(each) for name, each in by_layer(value, names).items()}
    return dict.fromkeys(names, resolved(value))


class Risk:
    """The probability that a tie of one layer transmits.

    Attributes:
        most: its highest value, or None if nothing is known of that. If a tie is tried `both_ways`, its contact has a
            draw of its own, and is left out.
        reads_ties: whether it depends on a tie's own values.
        always: whether `contact_prob` is 1.
    """

    def __init__(
        self,
        sim: State,
        layer: str,
        of_ties: Sequence[Value],
        infectivity: Multiplier,
        susceptibility: Multiplier,
        escape: Escape | None,
        both_ways: bool,
    ) -> None:
        self._infectivity, self._susceptibility, self._escape = infectivity, susceptibility, escape
        inf_prob, acts, contact = (
            [_prepared(sim, layer, x, *kind) for x in (value if isinstance(value, list | tuple) else [value])]
            for value, kind in zip(of_ties, _OF_TIES, strict=True)
        )
        if len(contact) != 1 or not len(inf_prob) == len(acts) > 0:
            raise ValueError(
                "For kinds of act, inf_prob and act_rate must be lists of one length, and contact_prob one value."
            )
        self._kinds, self._contact = list(zip(inf_prob, acts, strict=True)), contact[0]
        self.reads_ties = any(values.arguments(value) == 2 for value in (*inf_prob, *acts, *contact))
        self.always = isinstance(self._contact, int | float) and self._contact == 1
        bounds = [] if callable(self._contact) or self.always or both_ways else [self._contact]
        if not any(map(callable, (*inf_prob, *acts))):
            most = infectivity.most * susceptibility.most
            bounds.append(_per_step([(jnp.minimum(each * most, 1), number) for each, number in self._kinds]))
        self.most = jnp.clip(jnp.nan_to_num(math.prod(bounds) * 1.0001), 0, 1) if bounds else None

    def of(self, sim: State, ties: Ties | None, infector: End, infected: End) -> tuple[dict[str, Any], Any, jax.Array]:
        """For some ties: the columns of the transmission table, `contact_prob`, and whether all is in range."""

        def evaluated(value: Any) -> Any:
            if not callable(value):
                return value
            found = value(sim, ties) if values.arguments(value) == 2 else value(sim, infector.slot, infected.slot)
            if jnp.shape(found) not in ((), infector.slot.shape):
                raise ValueError(
                    "A function of ties must give one value, or one for each tie that it is given. Index people's "
                    "values by an end, and read the ties' own from the second argument of a function (sim, ties)."
                )
            return found

        contact, factor = evaluated(self._contact), self._infectivity.at(infector) * self._susceptibility.at(infected)
        factor = factor * self._escape(infector.slot, infected.slot) if self._escape else factor
        kinds = [(evaluated(inf_prob) * factor, evaluated(acts)) for inf_prob, acts in self._kinds]
        valid = (contact >= 0) & (contact <= 1)
        for per_act, acts in kinds:
            valid &= (per_act >= 0) & (per_act <= 1 + 1e-5) & (acts >= 0)
        per_step = _per_step([(jnp.minimum(per_act, 1), acts) for per_act, acts in kinds])
        if len(kinds) > 1:
            acts = sum(acts for _, acts in kinds)
            per_act = -jnp.expm1(jnp.log1p(-per_step) / acts)
        return {"inf_prob": per_act, "acts": acts, "step_prob": contact * per_step}, contact, jnp.asarray(valid)


def _prepared(sim: State, layer: str, value: Value, what: str, high: float) -> Any:
    """A checked number, or a function of ties."""
    ctx = context_of(sim)
    if isinstance(value, str) and value in ctx.model.tie_attributes.get(layer, {}):
        if value in sim.params:
            raise ValueError(f"{value!r} is both a parameter and an attribute of ties. Rename one.")
        return lambda sim, ties: ties[value]
    if values.arguments(value) in (2, 3):
        return value
    number = values.resolve(sim, value)
    if jnp.ndim(number):
        raise ValueError(
            f"{what} must be a single number. For one a person, use infectivity or susceptibility; "
            "for one a tie, give a function of (sim, ties)."
        )
    return values.within(ctx, number, 0, high, what)


def _per_step(kinds: list[tuple[Any, Any]]) -> Any:
    """The probability that any act transmits, from the probability and the number of each kind."""
    if len(kinds) == 1 and isinstance(kinds[0][1], int | float) and kinds[0][1] == 1:
        return kinds[0][0]
    return -jnp.expm1(sum(jnp.where(acts > 0, acts * jnp.log1p(-per_act), 0) for per_act, acts in kinds))
