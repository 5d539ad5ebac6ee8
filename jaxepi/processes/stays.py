"""Lengths of stay: their distributions, and drawing them in whole steps.

A length X becomes `1 + c max(X - 1, 0)`, which is rounded up or down at random in proportion to its fraction. So a stay
lasts at least one step. The factor c keeps the mean, and is 1 if X is never below 1.
"""

import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy import special
from scipy.special import expit

from jaxepi import checks
from jaxepi.arrays import random, sparse
from jaxepi.arrays.indexing import put, search, take, whole
from jaxepi.arrays.kinds import Distribution, Numbers, PyTree
from jaxepi.arrays.loops import anywhere, block_for, while_any
from jaxepi.processes import changes, values
from jaxepi.processes.state import State, context_of
from jaxepi.processes.values import Value
from jaxepi.processes.world import clock_of

_LONGEST = 2.0**24
_LEAST_TAIL = 1e-20
# A SciPy distribution is held at this many quantiles, evenly spaced in log-odds, of which the outermost is 1e-9.
_QUANTILES, _OUTERMOST = 4096, 21.0


@dataclass(frozen=True)
class Stay:
    """A distribution of lengths of stay, in steps, for `Transition(stay=)` and `first_cases(backdate=)`.

    Each value is a number, the name of a parameter, or a function of the state that gives one or one a person.

    Args:
        family: "gamma", "lognormal" or "weibull".
        mean: the mean, which holds after rounding to whole steps.
        sd: the standard deviation before rounding, for a gamma or a log-normal.
        shape: or else the shape, for a gamma or a Weibull.

    Examples:
        >>> recovery = je.Transition("i", "r", stay=je.Stay("gamma", 8.5, sd=4))
    """

    family: str
    mean: Value
    _: KW_ONLY
    sd: Value | None = None
    shape: Value | None = None

    def __post_init__(self) -> None:
        checks.require_known("family of stays", self.family, _FAMILIES)
        given, taken = [name for name in ("sd", "shape") if getattr(self, name) is not None], _FAMILIES[self.family][1]
        if len(given) != 1 or given[0] not in taken:
            raise ValueError(f"A {self.family} stay takes a mean and {' or '.join(f'{name}=' for name in taken)}.")


# Each family has a mean; `shortfall()`, the mean of max(1 - X, 0); `tail(x)`, the probability that X is at least x;
# and `length(q)`, the x whose tail is q.


class _Fixed(NamedTuple):
    mean: Any

    def shortfall(self) -> Numbers:
        return 0.0

    def tail(self, x: jax.Array) -> Numbers:
        return 1.0

    def length(self, q: jax.Array) -> jax.Array:
        return self.mean + jnp.zeros_like(q)


class _Gamma(NamedTuple):
    mean: Numbers
    shape: Numbers

    def shortfall(self) -> Numbers:
        below = special.gammainc(jnp.stack([self.shape, self.shape + 1]), self.shape / self.mean)
        return below[0] - self.mean * below[1]

    def tail(self, x: jax.Array) -> Numbers:
        return special.gammaincc(self.shape, x * self.shape / self.mean)

    def length(self, q: jax.Array) -> jax.Array:
        """By Newton's method, from the Wilson-Hilferty approximation. The log of the tail is concave in log x."""
        shape, least = self.shape, jnp.log(0.5 * self.shape / self.mean)
        cube = jnp.maximum(1 - 1 / (9 * shape) - special.ndtri(q) / (3 * jnp.sqrt(shape)), 1e-3)
        stride = jnp.minimum(1, 3 / jnp.sqrt(shape))

        def improve(carry: PyTree) -> PyTree:
            turns, y, moving = carry
            log_tail = jnp.log(jnp.maximum(special.gammaincc(shape, jnp.exp(y)), 1e-35))
            slope = jnp.exp(shape * y - jnp.exp(y) - special.gammaln(shape) - log_tail)
            # Lengths below one step all come to the same, so the search stops at half a step.
            better = jnp.maximum(y + jnp.clip(jnp.nan_to_num((log_tail - jnp.log(q)) / slope), -stride, stride), least)
            return turns + 1, jnp.where(moving, better, y), moving & (jnp.abs(better - y) > 0.02 * stride)

        start = (jnp.int32(0), jnp.maximum(jnp.log(shape * cube**3), least), q > 0)
        return jnp.exp(while_any(lambda x: x[2].any() & (x[0] < 50), improve, start)[1]) * self.mean / shape


class _LogNormal(NamedTuple):
    mean: Any
    sigma: Any

    def shortfall(self) -> Numbers:
        z = self.sigma / 2 - jnp.log(self.mean) / self.sigma
        return special.ndtr(z) - self.mean * special.ndtr(z - self.sigma)

    def tail(self, x: jax.Array) -> Numbers:
        return special.ndtr(jnp.log(self.mean / x) / self.sigma - self.sigma / 2)

    def length(self, q: jax.Array) -> jax.Array:
        return self.mean * jnp.exp(-self.sigma * (special.ndtri(q) + self.sigma / 2))


class _Weibull(NamedTuple):
    mean: Any
    shape: Any

    @property
    def scale(self) -> Numbers:
        return self.mean * jnp.exp(-special.gammaln(1 + 1 / self.shape))

    def shortfall(self) -> Numbers:
        below = self.scale**-self.shape
        return -jnp.expm1(-below) - self.mean * special.gammainc(1 + 1 / self.shape, below)

    def tail(self, x: jax.Array) -> Numbers:
        return jnp.exp(-((x / self.scale) ** self.shape))

    def length(self, q: jax.Array) -> jax.Array:
        return self.scale * (-jnp.log(q)) ** (1 / self.shape)


class _Table(NamedTuple):
    """Ascending lengths, and the tail at each, with a last 0."""

    lengths: Any
    tails: Any

    @property
    def mean(self) -> Numbers:
        return self._mean_of(self.lengths)

    def shortfall(self) -> Numbers:
        return self._mean_of(np.maximum(1 - self.lengths, 0))

    def tail(self, x: jax.Array) -> Numbers:
        return take(self.tails, search(jnp.append(-jnp.inf, self.lengths), x - 1e-4))

    def length(self, q: jax.Array) -> jax.Array:
        return take(self.lengths.astype(np.float32), search(-jnp.asarray(self.tails[:-1], jnp.float32), -q))

    def _mean_of(self, each: np.ndarray) -> Numbers:
        return ((self.tails[:-1] - self.tails[1:]) * each).sum()


_FAMILIES = {"gamma": (_Gamma, ("sd", "shape")), "lognormal": (_LogNormal, ("sd",)), "weibull": (_Weibull, ("shape",))}


def is_distribution(value: object) -> bool:
    """Whether a value is a `Stay`, a table of lengths or a SciPy distribution."""
    return isinstance(value, Stay | Mapping) or hasattr(value, "isf") or hasattr(value, "iccdf")


def drawn(sim: State, stay: Any, among: jax.Array, *, least: int) -> jax.Array:
    """For those in a mask, int32 lengths of at least `least`, 0 or 1."""
    return _drawn_into(sim, jnp.zeros(among.shape, jnp.int32), stay, among, least, None)


def ends(sim: State, stay: Any, among: jax.Array, known: jax.Array) -> jax.Array:
    """The steps at which people's stays end. Those in the mask who have 0 in `known` get theirs now.

    A length is drawn given that it is at least the time that somebody has been in their state. Whoever has outlasted
    the whole distribution leaves at once.
    """
    ctx = context_of(sim)
    return _drawn_into(sim, known, stay, among & (known == 0), 1, changes.hidden(ctx, clock_of(ctx.disease)))


def _drawn_into(
    sim: State, target: jax.Array, stay: Any, among: jax.Array, least: int, entered: jax.Array | None
) -> jax.Array:
    """Write lengths into `target`, or ends if it is given when people `entered` their states."""
    ctx = context_of(sim)
    law, stream, time = _law(sim, stay, among, least), ctx.stream(), ctx.world.time

    def block(target: jax.Array, slot: jax.Array, valid: jax.Array) -> jax.Array:
        reached = 0 if entered is None else jnp.where(valid, time - take(entered, slot), 0)

        def theirs(value: Any) -> Any:
            return jnp.where(valid, take(value, slot), 1) if jnp.ndim(value) else value

        own = law if isinstance(law, _Table) else type(law)(*map(theirs, law))
        q, rounding = (random.uniform(stream.bits(slot, number)) for number in range(2))
        factor: Any = 1.0
        if least:
            factor = jnp.where(own.mean > 1, (own.mean - 1) / (own.mean - 1 + jnp.maximum(own.shortfall(), 0)), 0)
        # The rounding is drawn apart from this condition, which moves a mean by less than a tenth of a step.
        bound = least + (reached - rounding - least) / factor
        conditional = bound > least
        tail = lax.cond(
            anywhere(conditional.any()),
            lambda: jnp.where(conditional, own.tail(jnp.where(conditional, bound, 1)), 1).astype(jnp.float32),
            lambda: jnp.ones_like(q),
        )
        length = jnp.where(tail > _LEAST_TAIL, own.length(q * jnp.maximum(tail, _LEAST_TAIL)), 0)
        steps = least + factor * jnp.maximum(length - least, 0)
        steps = whole(jnp.minimum(steps + rounding * (steps % 1 > 0), _LONGEST))
        return put(target, slot, steps if entered is None else time + jnp.maximum(steps - reached, 0), valid)

    block_size = min(block_for(len(among) / 64), 128)
    return sparse.for_each(sparse.find(ctx.acting(among)), block_size, block, target)


def _law(sim: State, stay: Any, among: jax.Array, least: int) -> Any:
    ctx = context_of(sim)

    def number(value: Value, what: str, low: float, high: float) -> jax.Array:
        value = values.within(ctx, ctx.one_or_each(values.resolve(sim, value), what), low, high, what, among)
        return jnp.clip(jnp.nan_to_num(jnp.asarray(value, jnp.float32)), low, high)

    if isinstance(stay, Stay):
        mean = number(stay.mean, "the mean of a stay", least or 0.01, _LONGEST)
        if stay.shape is not None:
            return _FAMILIES[stay.family][0](mean, number(stay.shape, "the shape of a stay", 0.1, 1000))
        ratio = number(stay.sd, "the sd of a stay", 0.001, _LONGEST) / mean
        if stay.family == "lognormal":
            return _LogNormal(mean, jnp.sqrt(jnp.log1p(ratio**2)))
        return _Gamma(mean, number(ratio**-2, "a gamma stay's squared ratio of mean to sd", 0.01, 10_000))
    if isinstance(stay, Mapping):
        shares = {checks.whole_number("A length of stay", key, least): share for key, share in stay.items()}
        shares = values.resolve_shares(sim, dict(sorted(shares.items())))
        for share in shares.values():
            values.scalar(share, "The probability of a length of stay")
        tails = [1.0, *(1 - reached for reached in values.cumulative_shares(ctx, shares))]
        return _Table(np.array(list(shares), np.float32), jnp.array(tails, jnp.float32))
    if is_distribution(stay):
        table = _tabulated(stay)
        values.within(ctx, float(table.mean) * (1 + 1e-6), least, _LONGEST, "the mean of a stay")
        return table
    return _Fixed(number(stay, "a stay", least, _LONGEST))


def _tabulated(distribution: Distribution) -> _Table:
    """A frozen SciPy distribution, or one of its newer classes."""
    try:
        inverse, (low, _) = getattr(distribution, "isf", None) or distribution.iccdf, distribution.support()
        mean = float(distribution.mean())
    except TypeError:
        raise TypeError(
            "A SciPy distribution needs its parameters, as single numbers: stats.gamma(4, scale=2)."
        ) from None
    if not (low >= 0 and math.isfinite(mean)):
        raise ValueError("A distribution of stays needs a finite mean, and no values below 0. Truncate it.")
    tails = np.concatenate([[1], expit(np.linspace(_OUTERMOST, -_OUTERMOST, _QUANTILES - 1)), [0]])
    lengths = inverse((tails[:-1] + tails[1:]) / 2)
    if hasattr(distribution, "sf") and hasattr(distribution, "pmf"):
        lengths = np.unique(lengths)
        return _Table(lengths, np.concatenate([[1], distribution.sf(lengths[:-1]), [0]]))
    return _Table(lengths * mean / _Table(lengths, tails).mean, tails)
