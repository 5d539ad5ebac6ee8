"""Outputs: flows that processes record, and counts and means at the end of a step, each also by group."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxepi import checks
from jaxepi.arrays import sums
from jaxepi.arrays.kinds import Level
from jaxepi.network import features
from jaxepi.processes.context import StepContext
from jaxepi.processes.levels import Levels
from jaxepi.processes.values import Mask, mask

Amount = tuple[jax.Array, ...]
"""The sum of some numbers, and of the counts of some masks."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Block:
    """Parts of outputs, along the last axis of one array. Each array that a step returns costs a kernel."""

    names: tuple[str, ...] = field(metadata={"static": True})
    values: Any


class Column(NamedTuple):
    """An output, for everybody or for one level of an attribute."""

    output: str
    attribute: str | None = None
    level: Level | None = None

    @property
    def name(self) -> str:
        return self.output if self.attribute is None else f"{self.output}_{self.level}"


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


def record(ctx: StepContext, flows: Mapping[str, Any], counted: Mapping[str, jax.Array] | None = None) -> StepContext:
    """`State.record`. People count in the groups that they are in now. `counted` has masks' counts that are known."""
    totals = dict(ctx.flows)
    for name, value in flows.items():
        known = {Column(name): (counted[name],)} if counted else {}
        for column, amount in (_amounts(ctx, name, value) | known).items():
            totals[column] = totals.get(column, ()) + tuple(_if_due(ctx, part) for part in amount)
    return ctx.changed(flows=totals)


def measure(sim: Any, ctx: StepContext, name: str, output: Measure | Callable[[Any], Any]) -> dict[Column, Amount]:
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
        column: (among if values is None else sim.mean(values, among),)
        for part, chosen in parts.items()
        for column, among in _groups(ctx, part, chosen)
    }


def settle(amounts: Mapping[Column, Amount]) -> list[Block]:
    """The parts of some amounts, for the host to add up. Counting all masks in one go is quicker to run and compile."""
    kinds: dict[Any, list[tuple[str, jax.Array]]] = {}
    for column, parts in amounts.items():
        for part in parts:
            kinds.setdefault("mask" if part.ndim else part.dtype, []).append((column.name, part))
    return [
        Block(tuple(name for name, _ in alike), (sums.counts if kind == "mask" else jnp.stack)([x for _, x in alike]))
        for kind, alike in kinds.items()
    ]


def _if_due(ctx: StepContext, part: jax.Array) -> jax.Array:
    return part if ctx.call.due is None else jnp.where(ctx.call.due, part, jnp.zeros_like(part))


def _amounts(ctx: StepContext, name: str, value: Any) -> dict[Column, Amount]:
    value = jnp.asarray(ctx.one_or_each(value, f"Output {name!r}"))
    if not value.ndim:
        return {Column(name): (value.astype(jnp.float32 if jnp.issubdtype(value.dtype, jnp.floating) else jnp.int32),)}
    if value.dtype == bool:
        return {column: (among,) for column, among in _groups(ctx, name, ctx.among(value))}
    return {column: (ctx.total(value, among),) for column, among in _groups(ctx, name, ctx.among())}


def _groups(ctx: StepContext, name: str, among: jax.Array) -> Iterator[tuple[Column, jax.Array]]:
    """An output's columns, each with those of a mask who count in it."""
    ctx.usage.people.counted.add(name)
    yield Column(name), among
    for factor in ctx.setup.by:
        level = features.levels(factor, ctx.people(factor.attributes), ctx.faults.within(messages="In `by`: "))
        for code, value in enumerate(factor.values[0]):
            yield Column(name, factor.attributes[0], value), among & (level == code)
