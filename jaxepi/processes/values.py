"""The values that built-in processes take, and the checks that keep them in range."""

import inspect
import numbers
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxepi import dates, labelled
from jaxepi.arrays import random
from jaxepi.arrays.devices import barrier
from jaxepi.arrays.kinds import Numbers, Truths
from jaxepi.processes.context import StepContext
from jaxepi.processes.world import prefixed

Value = float | str | Callable[..., Any] | Any
"""A number, the name of a parameter, or a function of the state."""

Mask = str | Callable[..., Any]
"""The name of a boolean attribute, or a function of the state that gives a mask."""

_ROUNDING = 1e-5
_NEARLY_WHOLE = 4e-7  # a few roundings of a float32


def resolve(sim: Any, value: Value) -> Any:
    """The number or array that a value stands for now."""
    if dates.looks_like_date(value):
        return sim.step_of(value)
    if isinstance(value, str):
        return sim.params[value]
    if callable(value):
        return value(sim)
    if value is None or isinstance(value, Mapping):
        raise TypeError(f"Expected a number, the name of a parameter or a function of the state, not {value!r}.")
    labelled.require_unlabelled(value, "A value")
    return value if isinstance(value, numbers.Real | jax.Array) else np.asarray(value, np.float32)


def step_of(ctx: StepContext, date: Any, use: str = "date") -> jax.Array:
    """The step in which a date falls. It is noted, so that a run can tell the user if it falls within a step."""
    day = dates.day_of(date, "A process")
    ctx.usage.events.append((use, str(dates.from_days(day)).removesuffix(" 00:00:00")))
    return dates.step_on(ctx.params[dates.CLOCK].astype(jnp.int32), day)


def mask(sim: Any, where: Mask | None) -> Any:
    """The mask that a `where` argument stands for; None for everybody."""
    return sim[where] if isinstance(where, str) else where and where(sim)


def flow_name(disease: str, sources: tuple[str, ...], target: str) -> str:
    """The default name of a flow: `si_flow` for short names of states, and `acute_chronic_flow` for long ones."""
    return prefixed(disease, ("" if max(map(len, (*sources, target))) <= 2 else "_").join((*sources, target)) + "_flow")


def arguments(value: Value) -> int:
    """How many arguments a value needs, if it is a function."""
    if not callable(value):
        return 0
    return sum(each.default is each.empty for each in inspect.signature(value).parameters.values())


def declared(ctx: StepContext, value: Numbers) -> tuple[float, float]:
    """The least and the greatest that a resolved value can be, as far as a constant or a `Parameter` says."""
    if isinstance(value, numbers.Real):
        return float(value), float(value)
    return ctx.model.limits.get(parameter_of(ctx, value), (-np.inf, np.inf))


def parameter_of(ctx: StepContext, value: Numbers) -> str:
    """The name of the parameter that a resolved value is, if it is one."""
    return next((name for name, each in ctx.inputs.params.items() if each is value), "")


def scalar(value: Numbers, what: str) -> Any:
    """The value, if it is a single number."""
    if isinstance(value, str) or np.ndim(value):
        raise ValueError(f"{what} must be a single number.")
    return value


def resolve_shares(sim: Any, shares: Mapping[Any, Value | None]) -> dict[Any, Any]:
    """Each option's share now. None stays, for the rest."""
    return {key: None if share is None else resolve(sim, share) for key, share in shares.items()}


def count(ctx: StepContext, value: Numbers) -> jax.Array:
    """A number of people. A fraction is rounded up with its own size as the chance, so it is right on average."""
    value = within(ctx, scalar(value, "A count"), 0, 2.0**30, "a count")
    if not isinstance(value, jax.Array) and value % 1 == 0:
        return jnp.asarray(value, jnp.int32)
    value = jnp.clip(jnp.nan_to_num(value), 0, 2**30)
    if not jnp.issubdtype(value.dtype, jnp.floating):
        return value.astype(jnp.int32)
    # This stream is apart from the process's own, so its other draws do not depend on the type of a count.
    stream = ctx.of(f"{ctx.call.process}, count {ctx.call.log.draws} {ctx.call.updates}").stream()
    nearest, below = jnp.round(value), jnp.floor(value)
    drawn = below + random.chance(stream.bits(jnp.int32(0)), value - below)
    return jnp.where(jnp.abs(value - nearest) <= _NEARLY_WHOLE * value, nearest, drawn).astype(jnp.int32)


def probability(ctx: StepContext, value: Numbers, where: Truths | None = None) -> Any:
    """The value, which has to lie from 0 to 1."""
    return within(ctx, value, 0, 1, "a probability", where)


def within(ctx: StepContext, value: Numbers, low: float, high: float, what: str, where: Truths | None = None) -> Any:
    """The value, checked as early as it can be: a constant now, a parameter before each run, and others as it runs."""
    span = f"from {low:g} to {high:g}" if np.isfinite(high) else f"at least {low:g}"
    if name := parameter_of(ctx, value):
        old = ctx.usage.parameters.ranges.get(name, (low, high))
        ctx.usage.parameters.ranges[name] = (max(low, old[0]), min(high, old[1]), f"{what} in {ctx.call.process!r}")
    elif not isinstance(value, jax.Array):
        if not np.all((np.asarray(value) >= low) & (np.asarray(value) <= high)):
            raise ValueError(f"{what[0].upper()}{what[1:]} must be {span}, not {value}.")
    else:
        wrong = ~((value >= low) & (value <= high * (1 + _ROUNDING)))
        happened = (ctx.among(where) & wrong).any() if wrong.shape == ctx.rows.shape else wrong.any()
        # Without the barrier, XLA fuses this reduction with the stage's other checks, and it does not vectorise.
        happened = barrier(happened) if wrong.size > 64 else happened
        ctx.refuse(f"{what} must be {span}, but was outside that range or NaN.", happened)
    return value


def cumulative_shares(ctx: StepContext, shares: Mapping[Any, Any], where: Truths | None = None) -> list[Numbers]:
    """Running totals of shares that add up to 1. One share may be None, for the rest."""
    given = {key: probability(ctx, share, where) for key, share in shares.items() if share is not None}
    if not shares or len(shares) - len(given) > 1:
        raise ValueError("Give each option a share. Only one may be None, for the rest.")
    total = sum(given.values())
    low = 1 - _ROUNDING if len(given) == len(shares) else 0
    within(ctx, total, low, 1 + _ROUNDING, "the sum of the shares", where)
    running: list[Numbers] = [0.0]
    for key in shares:
        running.append(running[-1] + given.get(key, 1 - total))
    return [*running[1:-1], 1.0]
