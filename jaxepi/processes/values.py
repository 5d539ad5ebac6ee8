"""The values that built-in processes take, and the checks that keep them in range."""

import inspect
import numbers
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxepi.processes.turn import Turn

Value = float | str | Callable[..., Any] | Any
"""A number, the name of a parameter, or a function of the state."""

Mask = str | Callable[..., Any]
"""The name of a boolean attribute, or a function of the state that gives a mask."""

_ROUNDING = 1e-5


def during(start: Value, end: Value, value: Value, otherwise: Value = 1.0) -> Callable[[Any], jax.Array]:
    """A value for a built-in process: `value` from step `start` to step `end`, both included, and else `otherwise`."""

    def windowed(sim: Any) -> jax.Array:
        inside = (sim.time >= resolve(sim, start)) & (sim.time <= resolve(sim, end))
        return jnp.where(inside, resolve(sim, value), resolve(sim, otherwise))

    return windowed


def resolve(sim: Any, value: Value) -> Any:
    """The number or array that a value stands for now."""
    if isinstance(value, str):
        return sim.params[value]
    if callable(value):
        return value(sim)
    if value is None or isinstance(value, Mapping):
        raise TypeError(f"Expected a number, the name of a parameter or a function of the state, not {value!r}.")
    return value if isinstance(value, numbers.Real | jax.Array) else np.asarray(value, np.float32)


def mask(sim: Any, where: Mask | None) -> Any:
    """The mask that a `where` argument stands for; None for everybody."""
    return sim[where] if isinstance(where, str) else where and where(sim)


def flow_name(sources: tuple[str, ...], target: str) -> str:
    """The default name of a flow: `si_flow` for short names of states, and `acute_chronic_flow` for long ones."""
    return ("" if max(map(len, (*sources, target))) <= 2 else "_").join((*sources, target)) + "_flow"


def takes_ties(value: Value) -> bool:
    """Whether a value is a function of the state and of both ends of a tie."""
    if not callable(value):
        return False
    return sum(each.default is each.empty for each in inspect.signature(value).parameters.values()) == 3


def scalar(value: Any, what: str) -> Any:
    """The value, if it is a single number."""
    if isinstance(value, str) or jnp.ndim(value):
        raise ValueError(f"{what} must be a single number.")
    return value


def resolve_shares(sim: Any, shares: Mapping[Any, Value | None]) -> dict[Any, Any]:
    """Each option's share now. None stays, for the rest."""
    return {key: None if share is None else resolve(sim, share) for key, share in shares.items()}


def count(turn: Turn, value: Any) -> jax.Array:
    """A number of people, rounded to the nearest whole one."""
    value = within(turn, scalar(value, "A count"), 0, 2.0**30, "a count")
    return jnp.round(jnp.clip(jnp.nan_to_num(value), 0, 2.0**30)).astype(jnp.int32)


def probability(turn: Turn, value: Any, where: Any = None) -> Any:
    """The value, which has to lie from 0 to 1."""
    return within(turn, value, 0, 1, "a probability", where)


def within(turn: Turn, value: Any, low: float, high: float, what: str, where: Any = None) -> Any:
    """The value, checked as early as it can be: a constant now, a parameter before each run, and others as it runs."""
    span = f"from {low:g} to {high:g}" if np.isfinite(high) else f"at least {low:g}"
    name = next((name for name, each in turn.inputs.params.items() if each is value), None)
    if name is not None:
        old = turn.usage.ranges.get(name, (low, high))
        turn.usage.ranges[name] = (max(low, old[0]), min(high, old[1]), f"{what} in {turn.process!r}")
    elif not isinstance(value, jax.Array):
        if not np.all((np.asarray(value) >= low) & (np.asarray(value) <= high)):
            raise ValueError(f"{what[0].upper()}{what[1:]} must be {span}, not {value}.")
    else:
        wrong = ~((value >= low) & (value <= high * (1 + _ROUNDING)))
        happened = (turn.among(where) & wrong).any() if wrong.shape == turn.world.ids.shape else wrong.any()
        turn.refuse(f"{what} must be {span}, but was outside that range or NaN.", happened)
    return value


def cumulative_shares(turn: Turn, shares: Mapping[Any, Any], where: Any = None) -> list[Any]:
    """Running totals of shares that add up to 1. One share may be None, for the rest."""
    given = {key: probability(turn, share, where) for key, share in shares.items() if share is not None}
    if not shares or len(shares) - len(given) > 1:
        raise ValueError("Give each option a share. Only one may be None, for the rest.")
    total = sum(given.values())
    low = 1 - _ROUNDING if len(given) == len(shares) else 0
    within(turn, total, low, 1 + _ROUNDING, "the sum of the shares", where)
    running: list[Any] = [0.0]
    for key in shares:
        running.append(running[-1] + given.get(key, 1 - total))
    return [*running[1:-1], 1.0]
