"""Outputs: flows that processes record, and counts and means at the end of a step, each also by group."""

import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxepi import checks
from jaxepi.arrays import sums
from jaxepi.arrays.kinds import STATIC, Level, Numbers
from jaxepi.network import features
from jaxepi.network.law import Factor
from jaxepi.processes import groups
from jaxepi.processes.context import StepContext
from jaxepi.processes.levels import Levels
from jaxepi.processes.values import Mask, mask

Amount = tuple[jax.Array, ...]
"""The sum of some numbers, and of the counts of some masks."""

# With more groups than this, adding each person to their own is quicker than counting a mask for each group.
_MOST_MASKS = 24


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Block:
    """Parts of outputs, along the last axis of one array. Each array that a step returns costs a kernel."""

    names: tuple[str, ...] = field(metadata=STATIC)
    values: Any


class Column(NamedTuple):
    """An output, for everybody or for one level of an attribute. A cell of a cross-table has a tuple of each."""

    output: str
    attribute: str | tuple[str, ...] | None = None
    level: Level | tuple[Level, ...] | None = None

    @property
    def name(self) -> str:
        levels = self.level if isinstance(self.level, tuple) else () if self.attribute is None else (self.level,)
        return "_".join(map(str, (self.output, *levels)))

    @property
    def columns(self) -> list["Column"]:
        return [self]


class Split(NamedTuple):
    """An output for all the groups of a factor, whose amounts are vectors."""

    output: str
    factor: Factor

    @property
    def columns(self) -> list[Column]:
        attributes, cells = self.factor.attributes, itertools.product(*self.factor.values)
        return [Column(self.output, *((attributes, x) if len(x) > 1 else (*attributes, *x))) for x in cells]


Amounts = dict[Column | Split, Amount]


@dataclass(frozen=True)
class Measure:
    """An output that `count` or `mean` describes."""

    values: str | Callable[[Any], Any] | None
    states: tuple[str, ...]
    where: Mask | None
    by: str | None
    disease: str | None


def count(*states: str, where: Mask | None = None, by: str | None = None, disease: str | None = None) -> Measure:
    """An output: how many people are in any of these states (any at all, by default) and in `where`.

    `where` is a boolean attribute, or a function of the state that gives a mask. With `by`, a categorical attribute,
    there is one output `<name>_<level>` for each of its levels instead. `disease` says whose states they are.

    Examples:
        >>> outputs = {"infected": je.count("e", "i"), "vaccinated_cases": je.count("i", where="vaccinated")}
    """
    return Measure(None, states, where, by, disease)


def mean(
    values: str | Callable[[Any], Any],
    *states: str,
    where: Mask | None = None,
    by: str | None = None,
    disease: str | None = None,
) -> Measure:
    """An output: the mean of an attribute, or of `values(sim)`, over the people whom `count` would count.

    Examples:
        >>> outputs = {"age_of_cases": je.mean("age", "i"), "mean_degree": je.mean(lambda sim: sim.degree())}
    """
    return Measure(values, states, where, by, disease)


def record(
    ctx: StepContext, flows: Mapping[str, Numbers], counted: Mapping[str, jax.Array] | None = None
) -> StepContext:
    """`State.record`. People count in the groups that they are in now. `counted` has masks' counts that are known."""
    totals = dict(ctx.flows)
    for name, value in flows.items():
        known: Amounts = {Column(name): (counted[name],)} if counted else {}
        for column, amount in (_amounts(ctx, name, value) | known).items():
            totals[column] = totals.get(column, ()) + tuple(_if_due(ctx, part) for part in amount)
    return ctx.changed(flows=totals)


def measure(sim: Any, ctx: StepContext, name: str, output: Measure | Callable[[Any], Any]) -> Amounts:
    """An output's value in a state, whose context is given too, and its value in each group."""
    if not isinstance(output, Measure):
        return _amounts(ctx, name, output(sim))
    sim = sim if output.disease is None else sim.disease(output.disease)
    states = [name for each in output.states for name in checks.names(each)]
    among = ctx.among(mask(sim, output.where)) & (ctx.about(output.disease).is_in(states) if states else True)
    values = sim[output.values] if isinstance(output.values, str) else output.values and output.values(sim)
    if ctx.setup.closed and output == count() and not ctx.setup.by:
        return {Column(name): (jnp.int32(len(among)),)}
    parts = {name: among}
    if output.by is not None:
        group = sim[output.by]
        if not isinstance(group, Levels):
            raise ValueError(f"by={output.by!r} needs an attribute with levels: text, or a pandas categorical.")
        parts = {f"{name}_{level}": among & (group == level) for level in group.levels}
    return {
        column: amount
        for part, chosen in parts.items()
        for column, amount in _by_group(ctx, part, chosen, values, mean=values is not None).items()
    }


def settle(amounts: Amounts) -> list[Block]:
    """The parts of some amounts, for the host to add up. Counting all masks in one go is quicker to run and compile."""
    kinds: dict[Any, list[tuple[str, jax.Array]]] = {}
    vectors = []
    for column, parts in amounts.items():
        for part in parts:
            if isinstance(column, Split):
                vectors.append(Block(tuple(each.name for each in column.columns), part))
            else:
                kinds.setdefault("mask" if part.ndim else part.dtype, []).append((column.name, part))
    return vectors + [
        Block(tuple(name for name, _ in alike), (sums.counts if kind == "mask" else jnp.stack)([x for _, x in alike]))
        for kind, alike in kinds.items()
    ]


def _if_due(ctx: StepContext, part: jax.Array) -> jax.Array:
    return part if ctx.call.due is None else jnp.where(ctx.call.due, part, jnp.zeros_like(part))


def _amounts(ctx: StepContext, name: str, value: Any) -> Amounts:
    value = jnp.asarray(ctx.one_or_each(value, f"Output {name!r}"))
    if not value.ndim:
        return {Column(name): (value.astype(jnp.float32 if jnp.issubdtype(value.dtype, jnp.floating) else jnp.int32),)}
    return _by_group(ctx, name, ctx.among(value)) if value.dtype == bool else _by_group(ctx, name, ctx.among(), value)


def _by_group(ctx: StepContext, name: str, among: jax.Array, values: Any = None, *, mean: bool = False) -> Amounts:
    """The count of a mask, or the sum or mean of its people's values: for everybody, and in each group."""
    ctx.usage.people.counted.add(name)
    ctx.usage.people.averaged.update([name] * mean)
    values = ctx.each(values, "The values").astype(jnp.float32) if mean else values

    def of(chosen: jax.Array) -> Amount:
        if values is None:
            return (chosen,)
        return (ctx.total(values, chosen) / sums.count(chosen) if mean else ctx.total(values, chosen),)

    found: Amounts = {Column(name): of(among)}
    for factor in ctx.setup.by:
        level = features.levels(factor, ctx.people(factor.attributes), ctx.faults.within(messages="In `by`: "))
        if factor.size <= _MOST_MASKS:
            found |= {x: of(among & (level == code)) for code, x in enumerate(Split(name, factor).columns)}
        else:
            total = groups.by_group(ctx, 1 if values is None else values, among, level, factor.size)
            found[Split(name, factor)] = (
                total / groups.by_group(ctx, 1, among, level, factor.size) if mean else total,
            )
    return found
