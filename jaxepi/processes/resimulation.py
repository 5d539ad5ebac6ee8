"""The process in which ties form and dissolve."""

import math
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp

from jaxepi import checks
from jaxepi.arrays.kinds import Numbers
from jaxepi.processes import contacts, moving, values
from jaxepi.processes.context import StepContext
from jaxepi.processes.state import Process, State, context_of
from jaxepi.processes.values import Value

# How many times their usual number of ties layers have capacity for, if their multipliers have no stated range.
_HEADROOM, _MOST_HEADROOM = 2.25, 10.0


def resimulate(
    layers: str | Iterable[str] | None = None, *, formation: Value = 1.0, dissolution: Value = 1.0
) -> Process:
    """The process that moves layers on by a step: ties form and dissolve.

    Among a model's `initial` processes it draws the first network, which is otherwise drawn after them all. There the
    odds of a tie are multiplied by `formation / dissolution`, which is close to the steady state that they lead to.

    Args:
        layers: one name or several; all by default.
        formation: multiplies the odds that a tie forms, in a fitted layer. One number counts once for a pair. With one
            a person, a pair has the product of its two.
        dissolution: likewise multiplies the probability that a tie ends in a step.

    Examples:
        >>> every_layer = je.resimulate()
        >>> fewer_partners = je.resimulate("casual", formation=je.during(50, 100, 0.5))
    """
    chosen = None if layers is None else checks.names(layers)
    given = {"formation": formation, "dissolution": dissolution}
    given = {what: value for what, value in given.items() if not (isinstance(value, int | float) and value == 1)}

    def network(sim: State) -> State:
        ctx = context_of(sim)
        if ctx.call.in_event:
            raise ValueError(
                "A layer is resimulated at every step. To change it for a time, use formation=during(...)."
            )
        resolved = {what: values.resolve(sim, value) for what, value in given.items()}
        multipliers = {what: _checked(ctx, what, value) for what, value in resolved.items()}
        if ctx.starting and "dissolution" in multipliers:
            multipliers["formation"] = _ratio(multipliers.get("formation", jnp.float32(1)), multipliers["dissolution"])
        for name in contacts.named(ctx, chosen):
            rule = ctx.model.rules[name]
            if given and (chosen or rule.resimulated):
                _note_multipliers(ctx, name, resolved)
            if ctx.starting or rule.resimulated:
                if name in ctx.layers.advanced and not ctx.starting:
                    raise ValueError(f"Layer {name!r} is resimulated twice in a step.")
                ctx.usage.events.append(("resimulate", name))
                own = multipliers if rule.multipliers else {}
                ctx = moving.move(ctx, name, "start" if ctx.starting else "advance", **own)
        if given and not any(ctx.model.rules[name].multipliers for name in contacts.named(ctx, chosen)):
            raise ValueError(f"No layer is fitted, so `{next(iter(given))}` would do nothing.")
        return State(ctx)

    network.__name__ = "resimulate" + (f" {', '.join(chosen)}" if chosen else "")
    return network


def _checked(ctx: StepContext, what: str, value: Numbers) -> jax.Array:
    """A multiplier, which is 0 in spare slots and wherever the run will stop because of it."""
    value = jnp.asarray(values.within(ctx, ctx.one_or_each(value, f"`{what}`"), 0, math.inf, f"`{what}`"), float)
    return jnp.where((value > 0) & (ctx.among() if value.ndim else True), value, 0).astype(jnp.float32)


def _ratio(formation: jax.Array, dissolution: jax.Array) -> jax.Array:
    if formation.ndim != dissolution.ndim:
        formation, dissolution = (each if each.ndim else jnp.sqrt(each) for each in (formation, dissolution))
    return jnp.where(formation > 0, formation / dissolution, 0)


def _note_multipliers(ctx: StepContext, name: str, resolved: dict[str, Any]) -> None:
    """Refuse multipliers that a layer cannot take, and ask for enough capacity that others need no compiling."""
    for what in resolved.keys() - ctx.model.rules[name].multipliers:
        reason = "Its ties last one step" if ctx.model.rules[name].multipliers else "It is not fitted"
        raise ValueError(
            f"Layer {name!r} takes no `{what}`. {reason}. Resimulate it apart from the others, and take ties out with "
            "sim.end_ties or sim.set_ties(ties, suspended=...)."
        )
    if "dissolution" in resolved and not ctx.starting:
        ctx.usage.layers.dissolving.add(name)
    least = values.declared(ctx, resolved.get("dissolution", 1))[0]
    growths = [values.declared(ctx, resolved.get("formation", 1))[1], 1 / least if least > 0 else math.inf]
    stated = math.prod(max(growth, 1) for growth in growths if math.isfinite(growth))
    headroom = min(stated * (_HEADROOM if math.inf in growths else 1), _MOST_HEADROOM)
    ctx.usage.layers.headroom[name] = max(headroom, ctx.usage.layers.headroom.get(name, 1))
