"""The log-odds of given pairs, on the device."""

import itertools
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np

from jaxepi.arrays import sums
from jaxepi.arrays.devices import barrier
from jaxepi.arrays.faults import Faults
from jaxepi.arrays.indexing import take
from jaxepi.arrays.kinds import Numbers, PyTree
from jaxepi.network import features
from jaxepi.network.law import Custom, Distance, Feature, Linear, LogOdds, Main, Match, Mix, Part, Reading
from jaxepi.network.layer import People
from jaxepi.population import Population

# Coefficients are leaves, so that a fit can try new ones without compiling again.
jax.tree_util.register_dataclass(Main, ["table"], ["feature"])
jax.tree_util.register_dataclass(Mix, ["table"], ["feature"])
jax.tree_util.register_dataclass(Match, ["table", "otherwise"], ["feature"])
jax.tree_util.register_dataclass(Linear, ["coefficient"], ["feature"])
jax.tree_util.register_dataclass(Distance, ["coefficient"], ["feature", "power"])
jax.tree_util.register_dataclass(Custom, ["coefficient"], ["feature", "function", "bounds", "name"])
jax.tree_util.register_dataclass(LogOdds, ["constant", "parts"], [])

Values = Mapping[Feature, Reading]


def read(odds: LogOdds, people: People, faults: Faults, known: tuple[PyTree, ...] = ()) -> Values:
    """Each feature of the log-odds, for every slot. Those that never change may be `known` from `on_host`."""
    pairs = itertools.zip_longest(_features(odds), known)
    return {each: features.values_of(each, people, faults) if values is None else values for each, values in pairs}


def on_host(odds: LogOdds, people: Population, volatile: Feature | None) -> tuple[PyTree, ...]:
    """The same values, in 32 bits; but None for a `volatile` feature, which changes though the people do not."""
    found = tuple(None if each == volatile else features.host_values(each, people) for each in _features(odds))
    return jax.tree.map(lambda x: x.astype(np.float32 if x.dtype.kind == "f" else np.int32), found)


def _features(odds: LogOdds) -> list[Feature]:
    return list(dict.fromkeys(part.feature for part in odds.parts))


def reads(odds: LogOdds) -> set[str]:
    """The attributes that the log-odds depend on."""
    return {name for part in odds.parts for name in features.attributes(part.feature)}


def of_pairs(odds: LogOdds, values: Values, a: jax.Array, b: jax.Array) -> jax.Array:
    """The float32 log-odds of the pairs of slots (a, b)."""
    ends = {feature: (features.at(column, a), features.at(column, b)) for feature, column in values.items()}
    result = jnp.full(a.shape, odds.constant, jnp.float32)
    for part in odds.parts:
        result += _term(part, *ends[part.feature])
    return barrier(result) if odds.parts else result


def at_both_ends(multiplier: jax.Array, a: jax.Array, b: jax.Array) -> jax.Array:
    """A multiplier for the pairs (a, b), from one for all pairs or one a person."""
    return barrier(take(multiplier, a) * take(multiplier, b)) if multiplier.ndim else multiplier


def outside_bounds(odds: LogOdds, values: Values, a: jax.Array, b: jax.Array, valid: jax.Array) -> jax.Array:
    """Whether a user's own term leaves its bounds on any valid pair."""
    outside = jnp.bool_(False)
    for part in odds.parts:
        if isinstance(part, Custom):
            value = part.function(features.at(values[part.feature], a), features.at(values[part.feature], b))
            low, high = part.bounds
            rounding = 1e-4 * max(abs(low), abs(high))
            outside |= sums.count(valid & ~((value >= low - rounding) & (value <= high + rounding))) > 0
    return outside


def _term(part: Part, x: Reading, y: Reading) -> jax.Array:
    match part:
        case Main():
            return take(_float32(part.table), x) + take(_float32(part.table), y)
        case Mix():
            return take(_float32(part.table).ravel(), x * part.feature.size + y)
        case Match():
            return jnp.where(x == y, take(_float32(part.table), x), _float32(part.otherwise))
        case Linear():
            return _float32(part.coefficient) * (x + y)
        case Distance():
            return _float32(part.coefficient) * (jnp.abs(x - y) if part.power == 1 else jnp.abs(x - y) ** part.power)
        case Custom():
            return _float32(part.coefficient) * _float32(part.function(x, y))


def _float32(value: Numbers) -> jax.Array:
    return jnp.asarray(value, jnp.float32)


def hazard(log_odds: jax.Array) -> jax.Array:
    """`log(1 + exp(log_odds))`: the rate of a Poisson event whose occurrence has these log-odds."""
    return jnp.where(log_odds > 20, log_odds, log1p(jnp.exp(log_odds)))


def log1p(x: jax.Array) -> jax.Array:
    """`jnp.log1p` to a few parts in a million, at a third of its cost."""
    return jnp.where(jnp.abs(x) < 0.02, x * (1 - x * (0.5 - x * (1 / 3))), jnp.log(1 + x))
