"""A layer's ties, as a process sees them."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp

from jaxepi import checks
from jaxepi.arrays import sampling, sums
from jaxepi.arrays.indexing import joined
from jaxepi.arrays.kinds import Integers, Numbers, Truths
from jaxepi.network import pairsets
from jaxepi.network.layer import FORMED, TieSlots
from jaxepi.processes import changes, contacts, values
from jaxepi.processes.context import StepContext
from jaxepi.processes.draws import Draws
from jaxepi.processes.levels import Levels
from jaxepi.processes.world import PRESENT, SUSPENDED, TieRows

_MOST_COUNTED = 10_000


class Ties(Draws):
    """One layer's ties, from `sim.ties(layer)`. Arrays have an element for each tie, and spare ones.

    The methods leave the spare elements out. Draws are keyed by the pair, so scenarios that share a tie share them.

    Attributes:
        layer: the layer's name.
    """

    _ctx: StepContext

    def __init__(
        self,
        ctx: StepContext,
        layer: str,
        held: TieSlots,
        rows: TieRows,
        ends: tuple[jax.Array, jax.Array] | None = None,
    ) -> None:
        super().__init__(ctx.calling(on=rows))
        self.layer, self._held, self._rows, self._ends = layer, held, rows, ends

    # Reading

    @property
    def a(self) -> jax.Array:
        """One end of each tie, as an index: `sim["age"][ties.a]`. Which end is which is not random, and stays."""
        return self._held.a

    @property
    def b(self) -> jax.Array:
        """The other end."""
        return self._held.b

    @property
    def infector(self) -> jax.Array:
        """In a value for `transmission`, the end that may infect."""
        return self._directed()[0]

    @property
    def infected(self) -> jax.Array:
        """In a value for `transmission`, the end that may be infected."""
        return self._directed()[1]

    @property
    def age(self) -> jax.Array:
        """Steps since each tie formed: 0 in that step. An ended tie keeps its last age."""
        self._ctx.usage.layers.columns.add((self.layer, FORMED))
        last = jnp.where(self.absent > 0, self._held.end - 1, self._ctx.world.time)
        return jnp.maximum(last - self._held.columns[FORMED], 0)

    @property
    def absent(self) -> jax.Array:
        """Steps since each tie was last present: 0 unless it has ended, which needs `within`."""
        return jnp.zeros_like(self._held.end) + self._rows.absent

    def __getitem__(self, name: str) -> Any:
        """An attribute of the ties: one of the model's `tie_attributes`, or "suspended"."""
        declared = self._ctx.model.tie_attributes.get(self.layer, {})
        checks.require_known(f"attribute of the ties of {self.layer!r}:", name, [*declared, SUSPENDED])
        if name == SUSPENDED:
            return self._held.columns.get(name, jnp.zeros(self.a.shape, bool))
        if not isinstance(self._rows.absent, int):
            self._ctx.usage.layers.remembered.add((self.layer, name))
        column, levels = self._held.columns[name], declared[name].levels
        return column if levels is None else Levels(column, levels, name)

    # Counting

    def count(self, where: Truths | None = None, *, per_person: bool = False) -> jax.Array:
        """How many ties are in the mask, or how many there are; or with `per_person`, how many each person has.

        With `per_person`, a mask or values may also be a function of two indices, `(person, partner)`.
        """
        return self._onto_people(1, where) if per_person else sums.count(self._whole().among(where))

    def sum(self, values: Numbers, where: Truths | None = None, *, per_person: bool = False) -> jax.Array:
        """The sum of one value a tie: in all, or over each person's ties."""
        return self._onto_people(values, where) if per_person else self._whole().total(values, where)

    def mean(self, values: Numbers, where: Truths | None = None, *, per_person: bool = False) -> jax.Array:
        """The mean of one value a tie: in all, or over each person's ties. NaN where there is none."""
        if per_person:
            return self._onto_people(values, where, mean=True)
        return self.sum(self._ctx.each(values, "The values").astype(jnp.float32), where) / self.count(where)

    # Drawing

    def poisson(self, mean: Numbers) -> jax.Array:
        """A Poisson count for each tie, with one mean for all or one each."""
        return sampling.poissons(self._words(), self._in_range(mean, _MOST_COUNTED, "a tie's Poisson mean"))

    def binomial(self, trials: Numbers, probability: Numbers) -> jax.Array:
        """A binomial count for each tie."""
        trials = self._in_range(trials, _MOST_COUNTED, "a tie's number of trials")
        self._ctx.refuse("a tie's number of trials must be whole.", self._ctx.among(trials != jnp.round(trials)).any())
        return sampling.binomials(self._words(), trials.astype(int), self._in_range(probability, 1, "a probability"))

    def draw(self, distribution: Callable[..., jax.Array], *arguments: Numbers) -> jax.Array:
        """`distribution(key, *arguments)` for each tie, as in `ties.draw(jax.random.gamma, 2.0)`.

        Each argument is one number for all, or one a tie.
        """
        keys = jax.random.wrap_key_data(jnp.stack([self._ctx.bits(), self._ctx.bits()], 1), impl="threefry2x32")
        # Spare elements take a real tie's arguments, since a sampler may never finish with others.
        each, valid = [self._ctx.each(value, "An argument") for value in arguments], self._rows.valid
        real = jnp.argmax(valid)
        each = [jnp.where(valid, value, jnp.where(valid[real], value[real], jnp.ones_like(value))) for value in each]
        return jax.vmap(distribution)(keys, *each)

    def __repr__(self) -> str:
        attributes = [*self._ctx.model.tie_attributes.get(self.layer, {}), SUSPENDED]
        return f"Ties of layer {self.layer!r}, with attributes {checks.listing(attributes)}"

    def __setitem__(self, name: str, value: object) -> None:
        raise TypeError(f"Ties do not change. Write sim = sim.set_ties(ties, {name}=..., where=mask).")

    def __len__(self) -> int:
        raise TypeError("The number of ties is known only as the model runs. Write ties.count().")

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if name in self._held.columns:
            raise AttributeError(f'Write ties["{name}"], not ties.{name}.')
        raise AttributeError(checks.unknown("member of ties", name, [x for x in dir(Ties) if x[0] != "_"]))

    def _directed(self) -> tuple[jax.Array, jax.Array]:
        if self._ends is None:
            raise ValueError(
                "Ties have an infector only in a value for transmission. Their ends are ties.a and ties.b."
            )
        return self._ends

    def _whole(self) -> StepContext:
        if self._ends is not None:
            raise ValueError(
                "In a value for transmission, `ties` holds only some of the ties that may transmit. "
                "To count or sum over them all, use sim.ties(ties.layer)."
            )
        return self._ctx

    def _words(self) -> Callable[[jax.Array], jax.Array]:
        stream = self._ctx.stream()
        return lambda number: self._ctx.words(stream._replace(k1=stream.k1 + (number.astype(jnp.uint32) << 21)))

    def _in_range(self, value: Numbers, high: float, what: str) -> jax.Array:
        """One value a tie, which is 0 if the tie is spare or if the run will stop because of it."""
        value = values.within(self._ctx, self._ctx.one_or_each(value, what.capitalize()), 0, high, what)
        usable = self._rows.valid & (value >= 0) & (value <= high * 1.001)
        return jnp.where(usable, jnp.minimum(value, high), 0).astype(jnp.float32)

    def _onto_people(self, each: Numbers, where: Truths | None, *, mean: bool = False) -> jax.Array:
        ctx, sides = self._whole(), ((self.a, self.b), (self.b, self.a))
        amounts = [ctx.each(each(*side) if callable(each) else each, "The values") for side in sides]
        chosen = [ctx.among(where(*side) if callable(where) else where) for side in sides]
        with jax.named_scope(PRESENT):
            ends, people = (self.a, self.b), len(ctx.world.active)
            total = sums.grouped([x.astype(jnp.float32) if mean else x for x in amounts], ends, chosen, people)
        return total / sums.grouped(chosen, ends, chosen, people) if mean else total


def ties_of(ctx: StepContext, layer: str, within: Integers | str = 0, most: Numbers | None = None) -> Ties:
    """`State.ties`."""
    if not isinstance(layer, str):
        raise TypeError(f"sim.ties takes the name of one layer, not {layer!r}. For several, use a Python loop.")
    checks.require_known("layer", layer, ctx.model.rules)
    now, (buffers, steps) = contacts.standing(ctx, layer), contacts.reading(ctx, layer, within, most)
    held = buffers[0]
    for past in buffers[1:]:
        # Ended ties keep only the attributes that some process reads of them.
        unread = {name: jnp.zeros(past.a.shape, column.dtype) for name, column in held.columns.items()}
        held = jax.tree.map(joined, held, past._replace(columns={**unread, **past.columns}))
    with jax.named_scope(PRESENT):
        valid = held.end > now - steps
    absent = 0 if isinstance(steps, int) and not steps else jnp.maximum(now + 1 - held.end, 0)
    return Ties(ctx, layer, held, TieRows(valid, held.a, held.b, absent))


def assign(ctx: StepContext, ties: Ties, new: Mapping[str, object], where: Truths | None) -> StepContext:
    """`State.set_ties`."""
    mask, columns = _chosen(ctx, ties, where), {}
    for name, value in new.items():
        levels = getattr(old := ties[name], "levels", None)
        if name == SUSPENDED:
            ctx.usage.layers.columns.add((ties.layer, name))
        dtype = old.dtype if levels is None else old.codes.dtype
        columns[name] = changes.encoded(ties._ctx, name, value, levels, dtype, (ties.layer, name))

    def written(held: TieSlots, part: slice) -> TieSlots:
        kept = [name for name in columns if name in held.columns]
        parts = {name: jnp.where(mask[part], columns[name][part], held.columns[name]) for name in kept}
        return held._replace(columns={**held.columns, **parts})

    return _changed(ctx, ties, written)


def end(ctx: StepContext, ties: Ties, where: Truths | None) -> StepContext:
    """`State.end_ties`."""
    mask, now = _chosen(ctx, ties, where), contacts.standing(ctx, ties.layer)
    if ctx.model.rules[name := ties.layer].resimulated and name not in ctx.layers.advanced:
        held = ctx.world.ties[name]
        cut = mask[: len(held.a)] & (held.end > now)
        ctx = replace(
            ctx, layers=ctx.layers._replace(cut={**ctx.layers.cut, name: ctx.layers.cut.get(name, False) | cut})
        )
    return _changed(ctx, ties, lambda held, part: pairsets.ended(held, now, mask[part]))


def _chosen(ctx: StepContext, ties: Ties, where: Truths | None) -> jax.Array:
    if not isinstance(ties, Ties):
        raise TypeError(f"The first argument must be what sim.ties(layer) returns, not {ties!r}.")
    then = ties._whole()
    if (
        ties.layer in ctx.layers.advanced - then.layers.advanced
        or then.world.ties[ties.layer].a is not ctx.world.ties[ties.layer].a
    ):
        raise ValueError(f"Layer {ties.layer!r} has moved on since these ties were read. Call sim.ties again.")
    return ctx.acting(ties._ctx.among(where))


def _changed(ctx: StepContext, ties: Ties, change: Callable[[TieSlots, slice], TieSlots]) -> StepContext:
    """Apply a change to each buffer that the ties came from."""
    name, world = ties.layer, ctx.world
    length, past = len(world.ties[name].a), world.past
    if len(ties.a) > length:
        past = {**past, name: change(past[name], slice(length, None))}
    return ctx.changed(ties={**world.ties, name: change(world.ties[name], slice(length))}, past=past)
