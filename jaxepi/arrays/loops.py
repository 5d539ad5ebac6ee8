"""Loops and branches that a whole batch of replicates takes together.

Under `vmap`, a loop whose condition differs between replicates copies its whole state at every turn, to keep the
finished ones still. These loops run while any replicate has work, so a body must do nothing to one that has none.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax

T = TypeVar("T")


@jax.custom_batching.custom_vmap
def anywhere(condition: jax.Array) -> jax.Array:
    """Whether a scalar condition holds for any replicate of the batch."""
    return condition


@anywhere.def_vmap
def _over_batch(width: int, batched: Any, condition: jax.Array) -> tuple[jax.Array, bool]:
    return anywhere(condition.any()), False


def while_any(condition: Callable[[T], jax.Array], body: Callable[[T], T], state: T) -> T:
    """`lax.while_loop`, until the condition fails for every replicate."""
    return lax.while_loop(lambda state: anywhere(condition(state)), body, state)


def block_for(expected: float) -> int:
    """How many elements to handle at a turn, for about `expected` in all: little waste, and few turns."""
    return min(max(32, 2 ** (int(expected).bit_length() - 2)), 4096)
