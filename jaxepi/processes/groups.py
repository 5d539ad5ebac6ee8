"""Counts and sums within each person's own group, such as their school, and choosing people by priority or weight."""

import math
from typing import Any

import jax
import jax.numpy as jnp

from jaxepi.arrays import random, sampling, sums
from jaxepi.arrays.indexing import NOWHERE, put, search, take
from jaxepi.arrays.kinds import Numbers, Truths
from jaxepi.arrays.loops import only_if
from jaxepi.network.features import names_group
from jaxepi.processes import values
from jaxepi.processes.context import StepContext
from jaxepi.processes.levels import Levels
from jaxepi.processes.world import PRESENT

Grouping = str | Levels | jax.Array
"""The name of an attribute, or one level or whole number a person. A negative number means no group."""


def total(ctx: StepContext, each: Numbers, where: Truths | None, within: Grouping) -> jax.Array:
    """For each person, the sum of one value over those of their own group who are in a mask; 0 without a group."""
    each, among = jnp.asarray(ctx.one_or_each(each, "The values")), ctx.counted(where)
    group, groups = _numbered(ctx, within)
    table = by_group(ctx, each, among, group, groups)
    found = only_if(
        sums.count(among) > 0,
        lambda _: jnp.where(group >= 0, take(table, jnp.maximum(group, 0)), 0),
        jnp.zeros(group.shape, table.dtype),
    )
    with jax.named_scope(PRESENT):
        return jnp.where(ctx.rows, found, 0)


def by_group(ctx: StepContext, each: Numbers, among: jax.Array, group: jax.Array, groups: int) -> jax.Array:
    """For each group, the sum of one value over its people in a mask."""
    if jnp.issubdtype(jnp.result_type(each), jnp.floating):
        return sums.grouped([ctx.each(each, "The values")], [group], [among], groups)
    if jnp.ndim(each) and jnp.result_type(each) != jnp.bool_:
        ctx.total(jnp.abs(each), among)  # This refuses a sum that is too large.
    return ctx.visit(
        lambda _: among,
        lambda table, some: put(table, some.of(group), some.of(each), some.valid, "add"),
        jnp.zeros(groups, jnp.int32),
    )


def sample(
    ctx: StepContext, count: Numbers, where: Truths | None, priority: Numbers | str | None, weights: Any
) -> jax.Array:
    """`State.sample`."""
    count, among, keys = ctx.acting(values.count(ctx, count)), ctx.among(where), []
    stream = ctx.stream()
    if priority is not None:
        keys.append(_numbers(ctx, priority, "`priority`"))
        ctx.refuse("a priority was NaN.", (among & jnp.isnan(keys[0])).any())
    if weights is not None:
        weights = values.within(ctx, _numbers(ctx, weights, "`weights`"), 0, math.inf, "a weight", among)
        # Those whose exponential clocks ring first, at rates in proportion to their weights, are drawn one by one.
        keys.append(jnp.log(weights.astype(jnp.float32)) - jnp.log(random.exponential(ctx.bits())))
        among &= weights > 0
    certain = None
    for key in keys:
        above, among = sampling.highest(key, among, count)
        count, certain = count - sums.count(above), above if certain is None else certain | above
    drawn = sampling.subset(stream, among, count)
    with jax.named_scope(PRESENT):
        return drawn if certain is None else drawn | certain


def _numbers(ctx: StepContext, given: Numbers | str, what: str) -> jax.Array:
    return ctx.each(ctx.attribute(given, ctx.world.columns) if isinstance(given, str) else given, what)


def _numbered(ctx: StepContext, within: Grouping) -> tuple[jax.Array, int]:
    """Each person's group as a position in a table, and the table's length."""
    name = within if isinstance(within, str) else ""
    group: Any = ctx.attribute(name, ctx.world.columns) if name else within
    if isinstance(group, Levels):
        codes, named = group.codes.astype(jnp.int32), names_group(group.levels)
        return codes if named.all() else jnp.where(take(named, codes), codes, -1), len(named)
    group, people = ctx.each(group, "`within`"), len(ctx.rows)
    if jnp.issubdtype(group.dtype, jnp.floating):
        whole = (group == jnp.floor(group)) & (jnp.abs(group) <= 2**24)
        ctx.refuse(
            "`within` needs levels or whole numbers, and as floats no more than 16 million. For bands of age, write "
            'within=sim["age"] // 10.',
            (ctx.rows & ~whole).any(),
        )
    group = group.astype(jnp.int32)
    ctx.usage.people.grouping.update([name] if name else [])
    if not ctx.setup.for_run:
        return group, people
    if name not in ctx.setup.known.people.written and ctx.model.spans.get(name, math.inf) <= people:
        return group, max(ctx.model.spans[name], 1)

    def ranked(group: jax.Array) -> jax.Array:
        ascending = jnp.sort(jnp.where(ctx.rows, group, NOWHERE))
        return jnp.where(group < 0, -1, search(ascending, group))

    return only_if(sums.largest(jnp.where(ctx.rows, group, 0)) >= people, ranked, group), people
