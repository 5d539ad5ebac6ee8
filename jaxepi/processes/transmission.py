"""The process in which infection crosses ties."""

from collections.abc import Iterable, Mapping

from jaxepi import checks
from jaxepi.processes import contacts, values
from jaxepi.processes.risk import Risk, by_layer, multipliers
from jaxepi.processes.spread import Spread
from jaxepi.processes.state import Process, State, turn_of
from jaxepi.processes.turn import STATUS
from jaxepi.processes.values import Value


def transmission(
    source: str | Iterable[str],
    target: str,
    *,
    infectious: str | Iterable[str],
    inf_prob: Value | Mapping[str, Value],
    act_rate: Value | Mapping[str, Value] = 1.0,
    contact_prob: Value | Mapping[str, Value] = 1.0,
    infectivity: Value | Mapping[str, Value] = 1.0,
    susceptibility: Value | Mapping[str, Value] = 1.0,
    layers: str | Iterable[str] | None = None,
    passes_on: str | Iterable[str] | None = None,
    flow: str | None = None,
) -> Process:
    """The process in which infection crosses ties.

    A tie from an infectious to a susceptible person transmits with probability `contact_prob * (1 - (1 - p) **
    act_rate)`, where `p` is `inf_prob` times the infector's infectivity and the other's susceptibility. A person is
    infected once a step, and the infector is drawn uniformly from those whose ties transmitted.

    Any of the five values may be a mapping by layer. `inf_prob`, `act_rate` and `contact_prob` are single numbers, or
    functions `f(sim, infector, infected)` of both ends, which index attributes: `sim["age"][infector]`.

    Args:
        source: the susceptible state, or several.
        target: the state that the infected enter.
        infectious: the infectious state, or several.
        inf_prob: the probability for one act. As a mapping, it also chooses the layers.
        act_rate: acts on a tie in a step.
        contact_prob: the probability that a tie counts at all in a step.
        infectivity: one multiplier for all, one a person, or a mapping by state with 1 for the other states.
        susceptibility: likewise.
        layers: the layers that carry the infection; all by default.
        passes_on: attributes that the infected take from their infector, such as a strain.
        flow: the output that counts infections; by default named as in `Transition`.
    """
    sources, carriers, passed = checks.names(source), checks.names(infectious), checks.names(passes_on)
    if set(sources) & set(carriers):
        raise ValueError(f"{checks.listing(set(sources) & set(carriers))} cannot be both susceptible and infectious.")
    if layers is not None and isinstance(inf_prob, Mapping) and set(checks.names(layers)) != set(inf_prob):
        raise ValueError("`layers` and the mapping `inf_prob` name different layers. The mapping alone is enough.")
    chosen = tuple(inf_prob) if isinstance(inf_prob, Mapping) else None if layers is None else checks.names(layers)

    def infect(sim: State) -> State:
        turn = turn_of(sim)
        if not (names := contacts.named(turn, chosen)):
            raise ValueError("Transmission needs ties, but the model has no layers.")
        with turn.faults.stage(turn.process):
            spread = Spread(turn, sim[STATUS], sources, carriers)
            of_ties = [by_layer(value, names) for value in (inf_prob, act_rate, contact_prob)]
            of_people = [
                multipliers(sim, infectivity, names, "infectivity", carriers),
                multipliers(sim, susceptibility, names, "susceptibility", sources),
            ]
            for name in names:
                spread.over(name, Risk(sim, *(each[name] for each in (*of_ties, *of_people))))
            turn, infected = spread.finish()
        sim = State(turn).record(**{flow or values.flow_name(sources, target): infected})
        return sim.set(**{name: sim.infector(name) for name in passed} | {STATUS: target}, where=infected)

    infect.__name__ = f"transmission {'/'.join(sources)} -> {target}"
    return infect
