"""Loops and branches that a whole batch of replicates takes together.

Under `vmap`, a loop whose condition differs between replicates copies its whole state at every iteration, to leave the
finished ones unchanged. These loops run while any replicate has work, so a body must do nothing to one that has none.
"""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jaxepi.arrays import devices
from jaxepi.arrays.faults import Faults

T = TypeVar("T")


@jax.custom_batching.custom_vmap
def anywhere(condition: jax.Array) -> jax.Array:
    """Whether a scalar condition holds for any replicate of the batch."""
    return condition


@anywhere.def_vmap
def _over_batch(width: int, batched: Sequence[bool], condition: jax.Array) -> tuple[jax.Array, bool]:
    return anywhere(condition.any()), False


def while_any(condition: Callable[[T], jax.Array], body: Callable[[T], T], state: T) -> T:
    """`lax.while_loop`, until the condition fails for every replicate."""
    with devices.in_loop():
        return lax.while_loop(lambda state: anywhere(condition(state)), body, state)


def while_bounded(
    condition: Callable[[T], jax.Array], body: Callable[[T], T], state: T, turns: int, faults: Faults
) -> T:
    """`while_any`, for a loop that seldom needs more than `turns` iterations.

    An accelerator would wait for the host at every test of the condition. So it runs a fixed number of iterations, and
    reports a fault if they were too few.
    """
    if not (allowed := devices.turns_allowed()):
        return while_any(condition, body, state)
    with devices.in_loop():
        state = body(state) if allowed * turns == 1 else lax.fori_loop(0, allowed * turns, lambda _, x: body(x), state)
    faults.need(devices.TURNS, allowed + condition(state))
    return state


def only_if(condition: jax.Array, body: Callable[[T], T], state: T) -> T:
    """`body(state)`, which a CPU skips if a condition fails for every replicate."""
    if devices.for_accelerator():
        return body(state)
    # Unlike a branch, a loop that turns at most once updates its state in place.
    return while_any(lambda carry: carry[0], lambda carry: (jnp.bool_(False), body(carry[1])), (condition, state))[1]


def block_for(expected: float) -> int:
    """The block size for a loop over about `expected` elements, which balances padding against iterations."""
    return min(max(32, 2 ** (int(expected).bit_length() - 2)), 4096)


def block_for_few(length: int) -> int:
    """The block size for a loop over the people of an outbreak, who may be any small share of `length`."""
    return max(block_for(length / 64), 64)
