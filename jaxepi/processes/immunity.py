"""Immunity from past exposures, by the variant that somebody meets.

An exposure is an infection with a variant, or a boolean attribute such as "vaccinated". A hidden attribute holds the
step in which each person's latest began, or 0.
"""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jaxepi import checks, labelled
from jaxepi.arrays.indexing import take
from jaxepi.arrays.sparse import Some
from jaxepi.processes import changes, values
from jaxepi.processes.context import StepContext
from jaxepi.processes.levels import Levels, code_of
from jaxepi.processes.setup import Exposure
from jaxepi.processes.state import State, context_of
from jaxepi.processes.values import Value
from jaxepi.processes.world import World

Matrix = Mapping[str, Mapping[str, Value]]
"""By past exposure and then by variant, the protection from 0 to 1."""

Escape = Callable[[jax.Array, jax.Array], jax.Array]
"""From the slots of some infectors and of those whom they may infect, the share of the risk that is left."""


def matrix_of(given: object) -> dict[str, dict[str, Value]]:
    """A checked table of cross-immunity."""
    rows = labelled.as_rows(given, "cross_immunity")
    if not (isinstance(rows, Mapping) and rows and all(isinstance(row, Mapping) and row for row in rows.values())):
        raise TypeError(
            "cross_immunity needs labels: a DataFrame with a row for each past exposure and a column for each variant, "
            'or a mapping such as {"wild": {"wild": 0.9, "delta": 0.5}, "delta": {"wild": 0.8, "delta": 0.9}}.'
        )
    variants = list(dict.fromkeys(variant for row in rows.values() for variant in row))
    for past, row in rows.items():
        labelled.in_order(row, variants, "variant", f"protection from {past!r}")
    if missing := [variant for variant in variants if variant not in rows]:
        raise ValueError(f"cross_immunity has no row for a past infection with {checks.listing(missing)}.")
    return {past: dict(row) for past, row in rows.items()}


def escape(
    sim: State, matrix: Matrix, half_life: Value | Mapping[str, Value], passed: Sequence[str], infectious: jax.Array
) -> Escape:
    """What is left of a risk after the strongest of a person's protections against the infector's variant."""
    ctx, variants = context_of(sim), list(next(iter(matrix.values())))
    name = _variant(ctx, variants, passed)
    variant: Levels = sim[name]
    ctx.refuse(
        f"somebody is infectious whose {name!r} has no column in cross_immunity. Give first cases one, as in "
        f"first_cases(..., attributes={{{name!r}: {variants[0]!r}}}).",
        (infectious & ~variant.isin(variants)).any(),
    )
    given = half_life if isinstance(half_life, Mapping) else dict.fromkeys(matrix, half_life)
    lives: list[Value] = labelled.in_order(given, list(matrix), "exposure", "half-life")
    rows = []
    for past, life in zip(matrix, lives, strict=True):
        if past in variants:
            exposure = Exposure(name, ctx.disease, past)
        elif getattr(ctx.world.columns.get(past), "dtype", None) == jnp.bool_:
            exposure = Exposure(past)
        else:
            raise ValueError(
                f"The row {past!r} of cross_immunity must be one of the variants in its columns "
                f"({checks.listing(variants)}), or an attribute that is True or False."
            )
        ctx.usage.people.exposures.add(exposure)
        row = {x: values.probability(ctx, _number(sim, matrix[past][x], "A protection")) for x in variants}
        life = values.within(ctx, _number(sim, life, "A half-life"), 1e-6, math.inf, "a half-life")
        rows.append((changes.hidden(ctx, exposure.timer), row, 1 / life))

    def left(infector: jax.Array, infected: jax.Array) -> jax.Array:
        met, protections = variant.with_codes(take(variant.codes, infector)), []
        for timer, row, rate in rows:
            began = take(timer, infected)
            protections.append(jnp.where(began > 0, met.map(row, 0.0) * jnp.exp2((began - sim.time) * rate), 0))
        return jnp.maximum(1 - functools.reduce(jnp.maximum, protections), 0)

    return left


def noted(ctx: StepContext) -> StepContext:
    """With the times of the exposures that have begun since they were last noted, and without attributes that ended."""
    old, new = ctx.changes.exposed, ctx.world
    changed = {}
    for each in sorted(ctx.setup.known.people.exposures):
        # While tracing, an array that is still the same object cannot have changed.
        read = [name for name in (each.attribute, each.disease) if name]
        if old is None or old.ids is not new.ids or any(old.columns[name] is not new.columns[name] for name in read):
            now = _exposed(ctx, new, each)
            was = (
                False
                if old is None
                else _exposed(ctx, old, each) & (True if old.ids is new.ids else old.ids == new.ids)
            )
            changed[each.timer] = now, now & ~jnp.asarray(was) if each.disease else now != was
    if not changed:
        return ctx

    def write(timers: dict[str, jax.Array], some: Some) -> dict[str, jax.Array]:
        return {
            name: some.put(timers[name], some.of(now) * new.time, some.valid & some.of(where))
            for name, (now, where) in changed.items()
        }

    anybody = functools.reduce(jnp.logical_or, [where for _, where in changed.values()])
    timers = ctx.visit(lambda _: anybody, write, {name: new.columns[name] for name in changed})
    return ctx.changed(columns=new.columns | timers, changes=ctx.changes._replace(exposed=new))


def _exposed(ctx: StepContext, world: World, exposure: Exposure) -> jax.Array:
    own = ctx.attribute(exposure.attribute, world.columns)
    if not exposure.disease:
        return own
    infected = sorted(ctx.setup.known.courses[exposure.disease].infected)
    return (own == exposure.level) & ctx.attribute(exposure.disease, world.columns).isin(infected)


def _variant(ctx: StepContext, variants: Sequence[str], passed: Sequence[str]) -> str:
    """The attribute whose levels the variants are."""
    labelled_ones = [name for name in passed if name in ctx.model.labels]
    if len(labelled_ones) == 1:
        for variant in variants:
            code_of(labelled_ones[0], variant, ctx.model.labels[labelled_ones[0]])
    found = [name for name in labelled_ones if set(variants) <= set(ctx.model.labels[name])]
    if len(found) != 1:
        raise ValueError(
            f"cross_immunity needs one attribute in passes_on with the levels {checks.listing(variants)}, as in "
            f'attributes={{"variant": {list(variants)}}} and passes_on="variant".'
        )
    return found[0]


def _number(sim: State, value: Value, what: str) -> Any:
    return values.scalar(values.resolve(sim, value), what)
