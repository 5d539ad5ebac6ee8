"""The first cases, and those that are imported later."""

import math
from collections.abc import Mapping

from jaxepi.arrays.kinds import Integers
from jaxepi.processes import changes, immunity, stays, values
from jaxepi.processes.state import Process, State, about, context_of
from jaxepi.processes.values import Mask, Value
from jaxepi.processes.world import clock_of


def first_cases(
    state: str,
    *,
    count: Value | None = None,
    share: Value | None = None,
    where: Mask | None = None,
    disease: str | None = None,
    backdate: Value | None = None,
    flow: str | None = None,
    attributes: Mapping[str, Value] | None = None,
) -> Process:
    """The process that puts randomly chosen people into a state. They come from the first state.

    It belongs among the `initial` processes, or in an `event` for cases that are imported later.

    Args:
        state: the state that they enter.
        count: how many. A fraction is rounded up or down at random, so that it is right on average.
        share: or else, what share of the people in `where`.
        where: who may be chosen, as a boolean attribute or a function of the state; everybody by default.
        disease: whose state it is, in a model with several.
        backdate: for how many steps they have been in it already, in any form that a `Transition`'s stay takes.
        flow: an output that counts them.
        attributes: values that they are given, as in `{"variant": "delta"}`: levels, numbers or functions of the state.

    Examples:
        >>> people, seeding = je.Population(size=50), je.first_cases("i", share=0.1)
        >>> model = je.Model(people, states=["s", "i"], initial=[seeding], processes=[])
        >>> je.simulate(model, steps=2)["i_num"].ravel().tolist()
        [5, 5]
    """
    if (count is None) == (share is None):
        raise ValueError("first_cases takes either a count or a share.")

    def seed(sim: State, occurrences: Integers = 1) -> State:
        sim = about(sim, disease)
        ctx = context_of(sim)
        among, own = ctx.among(values.mask(sim, where)), ctx.disease
        if share is None:
            most = len(among) if ctx.starting else math.inf
            number = values.within(ctx, values.resolve(sim, count), 0, most, "the number of first cases")
        else:
            number = values.probability(ctx, values.resolve(sim, share)) * sim.count(among)
        number = number * occurrences
        among &= sim.is_in(sim[own].levels[0])
        ctx.refuse(
            "there are fewer people to choose from than first cases."
            + " To take as many as there are, use sim.sample in a process of your own." * (not ctx.starting),
            number > sim.count(among) * (1 + 1e-6),
        )
        chosen = sim.sample(number, among)
        given = {
            name: value if name in ctx.model.labels and not callable(value) else values.resolve(sim, value)
            for name, value in (attributes or {}).items()
        }
        sim = sim.set(**given, **{own: state}, where=chosen)
        if given and not ctx.starting:
            sim = State(immunity.noted(context_of(sim)))
        if backdate is not None:
            entered = sim.time - stays.drawn(sim, backdate, chosen, least=0)
            sim = State(changes.set_hidden(context_of(sim), clock_of(own), entered, chosen))
        return sim.record(**{flow: chosen}) if flow else sim

    seed.__name__ = f"first cases {f'{disease}: ' if disease else ''}{state}"
    return seed
