"""The draws that people and ties have in common."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp

from jaxepi import labelled
from jaxepi.arrays import random
from jaxepi.arrays.devices import barrier
from jaxepi.arrays.indexing import take
from jaxepi.arrays.kinds import Numbers, Truths
from jaxepi.processes import values
from jaxepi.processes.context import Parameters, StepContext
from jaxepi.processes.levels import Levels


class Draws:
    """The part of `State` and `Ties` that draws a value for each person or tie. Each call is independent."""

    def __init__(self, ctx: StepContext) -> None:
        self._ctx = ctx

    @property
    def params(self) -> Parameters:
        """The parameters in force, as `sim.params.name`. Numbers are float32."""
        return self._ctx.params

    def chance(self, probability: Numbers, where: Truths | None = None) -> jax.Array:
        """A mask that holds each of those in `where` with a probability: one for all, or one each."""
        probability = values.probability(self._ctx, self._ctx.one_or_each(probability, "The probability"), where)
        drawn = barrier(random.chance(self._ctx.bits(), probability))
        return drawn if where is None and self._ctx.call.on is None else drawn & self._ctx.among(where)

    def uniform(self, low: Any = 0.0, high: Any = 1.0) -> jax.Array:
        """A uniform number for each."""
        return low + (high - low) * random.uniform(self._ctx.bits())

    def normal(self, mean: Any = 0.0, sd: Any = 1.0) -> jax.Array:
        """A normal number for each."""
        return mean + sd * jax.scipy.special.ndtri(random.uniform(self._ctx.bits()))

    def choice(self, shares: Mapping[Any, Any]) -> Any:
        """A level or a number for each, from a mapping of those to their probabilities. One may be None: the rest."""
        shares = dict(labelled.as_mapping(shares, "The shares"))
        bits, drawn = self._ctx.bits(), jnp.zeros(self._ctx.rows.shape, jnp.int32)
        for limit in values.cumulative_shares(self._ctx, values.resolve_shares(self, shares))[:-1]:
            drawn += ~random.chance(bits, limit)
        if any(isinstance(option, str) for option in shares):
            return Levels(drawn, tuple(shares), "the choice")
        return take(jnp.array(list(shares)), drawn)
