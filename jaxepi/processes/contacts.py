"""Reading a state's layers."""

import functools
import math
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from jaxepi import checks
from jaxepi.arrays import sums
from jaxepi.arrays.devices import barrier
from jaxepi.arrays.indexing import looked_up, put, take
from jaxepi.arrays.kinds import Integers, Numbers
from jaxepi.arrays.loops import only_if
from jaxepi.arrays.random import Stream
from jaxepi.jax_internals import get_opaque_trace_state
from jaxepi.network import pairsets
from jaxepi.network.index import Visited
from jaxepi.network.layer import FORMED, NEVER, TieSlots, original
from jaxepi.network.pairsets import Pairs
from jaxepi.processes import values
from jaxepi.processes.context import StepContext
from jaxepi.processes.setup import Question
from jaxepi.processes.world import PRESENT, SUSPENDED, switch_of

T = TypeVar("T")


def named(ctx: StepContext, layers: str | Iterable[str] | None) -> tuple[str, ...]:
    """The checked names of some layers, or of all."""
    chosen = tuple(ctx.model.rules) if layers is None else checks.names(layers)
    for name in chosen:
        checks.require_known("layer", name, ctx.model.rules)
    return chosen


def standing(ctx: StepContext, name: str) -> jax.Array:
    """The step whose ties a layer has: this one, or the last if it is still to be resimulated."""
    if ctx.starting and name not in ctx.layers.advanced:
        raise ValueError(f"Layer {name!r} has no ties yet. Put resimulate({name!r}) before this in `initial`.")
    return (
        ctx.world.time if name in ctx.layers.advanced or not ctx.model.rules[name].resimulated else ctx.world.time - 1
    )


def is_on(ctx: StepContext, name: str, within: Integers = 0) -> jax.Array | None:
    """Whether a layer is on, or was in the last `within` steps. None if it cannot be switched off."""
    last = ctx.world.variables.get(switch_of(name))
    return None if last is None else last >= ctx.world.time - within


def if_on(on: jax.Array | None, mask: jax.Array) -> jax.Array:
    """A mask, if a layer is on, and else nobody."""
    return mask if on is None else mask & on


def as_last_met(ties: TieSlots, last: Integers, end: Integers) -> TieSlots:
    """The ties of a layer that was last on in step `last`: they stop at `end`, and those formed since never were."""
    met = ties.columns[FORMED] <= last if FORMED in ties.columns else True
    return ties._replace(end=jnp.where(met, jnp.minimum(ties.end, end), NEVER))


def _seen(ctx: StepContext, name: str, ties: TieSlots) -> TieSlots:
    """Ties as processes see them. While a layer is off, they are absent."""
    last = ctx.world.variables.get(switch_of(name))
    return ties if last is None else as_last_met(ties, last, last + 1 + standing(ctx, name) - ctx.world.time)


def current(ctx: StepContext, name: str) -> Pairs:
    """A layer's contacts as they stand: the ties that are present, and not suspended."""
    return contacts_at(_seen(ctx, name, ctx.world.ties[name]), standing(ctx, name))


def contacts_at(ties: TieSlots, time: Integers) -> Pairs:
    """The ties that were last present at a time or later, and are not suspended."""
    with jax.named_scope(PRESENT):
        pairs = pairsets.present(ties, time)
        return pairs._replace(valid=pairs.valid & ~ties.columns[SUSPENDED]) if SUSPENDED in ties.columns else pairs


def reading(
    ctx: StepContext, name: str, within: Integers | str, most: Numbers | None = None
) -> tuple[list[TieSlots], Any]:
    """The buffers that hold a layer's ties of now and of the last `within` steps, and that number of steps."""
    within, most = _window(ctx, within, most)
    ctx.usage.layers.built.add(name)
    ctx.usage.events.append(("read", name))
    return _buffers(ctx, name, most), within


def ask(ctx: StepContext, name: str, question: Question) -> None:
    """Note a question about some people's ties, for which the layer need not be built."""
    ctx.usage.layers.windows[name] = max(question.window, ctx.usage.layers.windows.get(name, 0))
    ctx.usage.events.append(("read", name))
    ctx.usage.layers.questions.setdefault(name, []).append(question)
    # A run remembers only the questions that its steps ask outright.
    if ctx.call.tracing != get_opaque_trace_state() or (ctx.starting and not ctx.setup.for_run):
        ctx.usage.layers.built.add(name)


def of_some(
    ctx: StepContext,
    name: str,
    mask: jax.Array,
    stream: Stream,
    most: Numbers | None,
    body: Callable[[T, Visited], T],
    state: T,
) -> T:
    """`TieIndex.visit`, in which only the ties that are contacts now are valid."""
    world, index, time = ctx.world, ctx.inputs.movers[name].dynamics.index, standing(ctx, name)
    assert index is not None
    there = original(world.active, world.ids)

    def block(state: T, found: Visited) -> T:
        valid = found.valid
        if name in world.ties:
            valid &= contacts_at(barrier(pairsets.at(world.ties[name], found.slot)), time).valid
        elif not ctx.setup.closed:
            valid &= looked_up(there, found.partner)
        return body(state, found._replace(valid=valid))

    return index.visit(mask if ctx.setup.closed else mask & there, stream, most, block, state)


def _buffers(ctx: StepContext, name: str, most: int) -> list[TieSlots]:
    ctx.usage.layers.windows[name] = max(most, ctx.usage.layers.windows.get(name, 0))
    held = [ctx.world.ties[name], *([ctx.world.past[name]] if most and name in ctx.world.past else [])]
    return [_seen(ctx, name, ties) for ties in held]


def _window(ctx: StepContext, within: Integers | str, most: Numbers | None) -> tuple[Any, int]:
    """A checked number of steps back, and the most that it can be."""
    within = ctx.params[within] if isinstance(within, str) else within
    most = None if most is None else checks.whole_number("most", most, high=2**20)
    if isinstance(within, jax.Array):
        declared = values.declared(ctx, values.scalar(within, "`within`"))[1]
        most = declared if most is None else most
        if not math.isfinite(most):
            raise TypeError(
                "`within` sizes the memory of ties, so it must be a plain number, or a parameter that is declared with "
                "its most, as in je.Parameter(7, high=28). For a window that is computed, give the longest that "
                "it can be as most=."
            )
        most, within = math.floor(most), values.within(ctx, within, 0, most, "a window").astype(jnp.int32)
    else:
        most = within = checks.whole_number("within", within, high=2**20 if most is None else most)
    return within, most


def degree(ctx: StepContext, layers: str | Iterable[str] | None) -> jax.Array:
    """`State.degree`."""
    with jax.named_scope(PRESENT):
        total = jnp.zeros(ctx.world.ids.shape, jnp.int32)
        return sum((pairsets.degrees(pairs, len(total)) for pairs in _contacts(ctx, layers)), total)


def count_neighbours(ctx: StepContext, mask: jax.Array, layers: str | Iterable[str] | None) -> jax.Array:
    """For each person, the contacts that lead into the mask."""
    with jax.named_scope(PRESENT):
        return functools.reduce(
            functools.partial(_reached, mask, "add"), _contacts(ctx, layers), jnp.zeros(mask.shape, jnp.int32)
        )


def partners(
    ctx: StepContext, mask: jax.Array, layers: str | Iterable[str] | None, within: Integers | str, most: Numbers | None
) -> jax.Array:
    """`State.partners`."""
    (within, most), mask = _window(ctx, within, most), ctx.acting(mask)
    reached = functools.partial(_reached, mask, "max")
    with jax.named_scope(PRESENT):
        found = jnp.zeros(mask.shape, jnp.uint8)
        for name in named(ctx, layers):
            since, asked = standing(ctx, name) - within, if_on(is_on(ctx, name, within), mask)
            ask(ctx, name, Question(ctx.call.process, most))
            if name in ctx.layers.on_demand:
                found = ctx.layers.on_demand[name].around(ctx.call.process, asked, within, reached, found)
            elif name in ctx.setup.unbuilt:
                each = lambda found, ties: put(found, ties.partner, 1, ties.valid)  # noqa: E731
                found = of_some(ctx, name, asked, ctx.inputs.stream, None, each, found)
            else:
                held = [contacts_at(ties, since) for ties in _buffers(ctx, name, most)]
                found = only_if(sums.count(asked) > 0, functools.partial(functools.reduce, reached, held), found)
        return ctx.rows & (found > 0)


def _reached(mask: jax.Array, how: Any, total: jax.Array, ties: Pairs) -> jax.Array:
    """Add, or mark, the ties that lead from each person into the mask."""
    for own, other in ((ties.a, ties.b), (ties.b, ties.a)):
        total = put(total, own, 1, ties.valid & take(mask, other), how)
    return total


def _contacts(ctx: StepContext, layers: str | Iterable[str] | None) -> list[Pairs]:
    return [contacts_at(reading(ctx, name, 0)[0][0], standing(ctx, name)) for name in named(ctx, layers)]
