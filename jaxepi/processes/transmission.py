"""The process in which infection crosses ties."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

from jaxepi import checks, labelled
from jaxepi.processes import contacts, immunity, infections, values
from jaxepi.processes.risk import Risk, by_layer, multipliers
from jaxepi.processes.spread import Spread
from jaxepi.processes.state import Process, State, about, context_of
from jaxepi.processes.values import Value
from jaxepi.processes.world import Infections

Group = str | Iterable[str] | Process | Any
"""A state, several, or a function of the state that gives a mask."""


def transmission(
    source: Group,
    target: str,
    *,
    infectious: Group,
    inf_prob: Value | Mapping[str, Value],
    act_rate: Value | Mapping[str, Value] = 1.0,
    contact_prob: Value | Mapping[str, Value] = 1.0,
    infectivity: Value | Mapping[str, Value] = 1.0,
    susceptibility: Value | Mapping[str, Value] = 1.0,
    layers: str | Iterable[str] | None = None,
    passes_on: str | Iterable[str] | None = None,
    flow: str | None = None,
    disease: str | None = None,
    cross_immunity: Mapping[str, Mapping[str, Value]] | Any = None,
    half_life: Value | Mapping[str, Value] = math.inf,
) -> Process:
    """The process in which infection crosses ties.

    A tie from an infectious to a susceptible person transmits with probability `contact_prob * (1 - (1 - p) **
    act_rate)`, where `p` is `inf_prob` times the infector's infectivity and the other's susceptibility. A person is
    infected once a step, and the infector is drawn uniformly from those whose ties transmitted.

    Any of the five values may be a mapping by layer. `inf_prob`, `act_rate` and `contact_prob` are single numbers; or
    the names of attributes of the ties; or functions `f(sim, ties)`, in which `ties.infector` and `ties.infected`
    index people's attributes; or functions `f(sim, infector, infected)` of those indices alone. For acts of
    several kinds, such as with and without a condom, `inf_prob` and `act_rate` are lists with a value for each.

    Args:
        source: the susceptible state, or several; or a function of the state that gives a mask.
        target: the state that the infected enter.
        infectious: likewise the infectious. A mask may be of another disease, such as another site of the body.
        inf_prob: the probability for one act. As a mapping, it also chooses the layers.
        act_rate: acts on a tie in a step.
        contact_prob: the probability that a tie counts at all in a step.
        infectivity: one multiplier for all, one a person, or a mapping by state with 1 for the other states.
        susceptibility: likewise.
        layers: the layers that carry the infection; all by default.
        passes_on: attributes that the infected take from their infector, such as a strain.
        flow: the output that counts infections; by default named as in `Transition`.
        disease: which one the infected get, in a model with several.
        cross_immunity: protection from 0 to 1, as a DataFrame with a row for each past exposure and a column for each
            variant. The variants are levels of an attribute in `passes_on`. An exposure is an infection with one of
            them, or a boolean attribute such as "vaccinated". `p` is multiplied by 1 minus a person's strongest
            protection. Entries may name parameters. List the recovered in `source`, so that they can be infected again.
        half_life: the steps in which that protection halves, counted from the infection or from when the attribute
            became True: one for all, or a mapping by exposure.

    Examples:
        >>> people = je.Population({"home": [1, 1, 1, 2], "status": ["i", "s", "s", "s"]})
        >>> layers = {"home": je.household_layer(people, "home")}
        >>> infect = je.transmission("s", "i", infectious="i", inf_prob=1)
        >>> model = je.Model(people, layers=layers, states=["s", "i"], processes=[infect])
        >>> je.simulate(model, steps=3)["i_num"].ravel().tolist()
        [1, 3, 3]
    """
    inf_prob, act_rate, contact_prob, infectivity, susceptibility, half_life = (
        labelled.as_mapping(each, "A value of transmission")
        for each in (inf_prob, act_rate, contact_prob, infectivity, susceptibility, half_life)
    )
    matrix = None if cross_immunity is None else immunity.matrix_of(cross_immunity)
    if matrix is None and not (isinstance(half_life, float) and half_life == math.inf):
        raise ValueError(
            "half_life is that of cross_immunity. Without variants, a Transition back makes immunity wane."
        )
    sources, carriers, passed = (
        *(() if callable(x) else checks.names(x) for x in (source, infectious)),
        checks.names(passes_on),
    )
    if not ((sources or callable(source)) and (carriers or callable(infectious))):
        raise TypeError('transmission needs susceptible and infectious states, as in ("s", "i", infectious="i").')
    if set(sources) & set(carriers):
        raise ValueError(f"{checks.listing(set(sources) & set(carriers))} cannot be both susceptible and infectious.")
    if layers is not None and isinstance(inf_prob, Mapping) and set(checks.names(layers)) != set(inf_prob):
        raise ValueError("`layers` and the mapping `inf_prob` name different layers. The mapping alone is enough.")
    chosen = tuple(inf_prob) if isinstance(inf_prob, Mapping) else None if layers is None else checks.names(layers)

    def infect(sim: State) -> State:
        ctx = infections.noted(immunity.noted(context_of(about(sim, disease))))
        sim, own = State(ctx), ctx.disease
        if not (names := contacts.named(ctx, chosen)):
            raise ValueError("Transmission needs ties, but the model has no layers.")
        with ctx.faults.stage(ctx.call.process):
            susceptible = ctx.among(source(sim)) if callable(source) else sources
            ctx.call.log.read.clear()
            carrying = ctx.among(infectious(sim)) if callable(infectious) else carriers
            origin = next((name for name in ctx.call.log.read if name in ctx.model.diseases), own)
            spread = Spread(ctx, sim[own], susceptible, carrying)
            of_ties = [by_layer(value, names) for value in (inf_prob, act_rate, contact_prob)]
            giving = multipliers(sim, infectivity, names, "infectivity", carriers)
            taking = multipliers(sim, susceptibility, names, "susceptibility", sources)
            escape = None
            if matrix:
                carry = ctx.is_in(carrying) if isinstance(carrying, tuple) else carrying
                escape = immunity.escape(sim, matrix, half_life, passed, carry)
            for name in names:
                own_values = [each[name] for each in of_ties]
                spread.over(name, Risk(sim, name, own_values, giving[name], taking[name], escape, spread.both_ways))
            hits, details = spread.finish()
        infected, course = hits > 0, ctx.usage.course(own)
        course.susceptible.update(sources or sim[own].levels[:1])
        course.carrying.update((target, *carriers))
        ctx.usage.course(origin).masked |= not carriers
        found = Infections(own, target, origin, infected, details)
        sim = State(infections.added(ctx, found))
        # An infection counts under what it passes on, and under the state that it took somebody from.
        caught = sim.set(**{name: sim.infector(name) for name in passed}, where=infected)
        sim = caught.record(**{flow or values.flow_name(own, sources or ("new",), target): infected})
        sim = State(immunity.noted(context_of(sim.set(**{own: target}, where=infected))))
        return State(infections.with_trail(context_of(caught), context_of(sim), found)) if ctx.setup.details else sim

    infect.__name__ = f"transmission {f'{disease}: ' if disease else ''}{'/'.join(sources) or 'a mask'} -> {target}"
    return infect
