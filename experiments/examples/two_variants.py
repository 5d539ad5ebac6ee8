"""Two variants in any country: python two_variants.py Kenya

Ages and contacts are the country's own, and the other values are illustrative. Steps are days.
"""

import sys

import pandas as pd

import jaxepi as je

REGIONS = {"capital": 0.3, "north": 0.3, "south": 0.4}
TRAVEL = pd.DataFrame([[0.94, 0.03, 0.03], [0.03, 0.96, 0.01], [0.0225, 0.0075, 0.97]], list(REGIONS), list(REGIONS))
PROTECTION = pd.DataFrame([[0.95, 0.5], [0.9, 0.95], [0.8, 0.6]], ["wild", "new", "vaccinated"], ["wild", "new"])
ARRIVAL, CLOSURE = "2027-04-15", {"2027-05-15": 0, "2027-07-15": 1}
RESPONSE = {"testing": 0.15, "doses_a_day": 0.003}
SCENARIOS = {"nothing": {}, "tests and doses": RESPONSE, "and school closure": RESPONSE | {"open": CLOSURE}}


def build(size: int = 20_000, country: str = "Kenya") -> je.Model:
    place = je.readers.country(country, year=2020)
    people = je.synthetic_population(size, place.ages, regions=REGIONS)
    layers = {
        "home": je.household_layer(people),
        "school": je.contact_matrix_layer(people, place.contacts["school"], within="school"),
        "work": je.contact_matrix_layer(people, place.contacts["work"], within="workplace"),
        "community": je.contact_matrix_layer(people, place.contacts["community"], within="region", travel=TRAVEL),
    }
    infect = je.transmission(
        ["s", "r"],
        "e",
        infectious="i",
        inf_prob={"home": 0.04, "school": 0.02, "work": 0.02, "community": 0.02},
        contact_prob=dict.fromkeys(["school", "work", "community"], both_free),
        infectivity=lambda sim: sim["variant"].map({"wild": 1.0, "new": 1.6}),
        passes_on="variant",
        cross_immunity=PROTECTION,
        half_life=365,
        flow="infections",
    )
    course = je.progression(je.Transition("e", "i", stay=je.Stay("gamma", 3, sd=1)), je.Transition("i", "r", stay=6))
    imports = je.first_cases("e", share=0.001, where=region("south"), attributes={"variant": "new"})
    return je.Model(
        people,
        layers=layers,
        layers_on={"school": "open"},
        states=["s", "e", "i", "r"],
        attributes={"variant": ["wild", "new"], "vaccinated": False, "home_until": 0},
        parameters={"testing": 0.0, "tracing": 0.5, "doses_a_day": 0.0, "open": 1},
        initial=[je.first_cases("e", share=0.005, where=region("capital"))],
        processes=[je.resimulate(), infect, course, je.event(imports, at=ARRIVAL), respond],
        scenarios=SCENARIOS,
        start_date="2027-01-01",
        steps=270,
        name=f"two variants in {place.name}",
    )


def region(name):
    return lambda sim: sim["region"] == name


def respond(sim):
    """Cases are tested and isolate, and so do some of their contacts. The oldest get the day's doses."""
    found = sim.chance(sim.params.testing, where=sim.is_in("i") & (sim["home_until"] < sim.time))
    traced = sim.chance(sim.params.tracing, where=sim.partners(found, ["home", "work"], within=2))
    dosed = sim.sample(sim.params.doses_a_day * sim.count(), ~sim["vaccinated"], priority=sim["age"])
    sim = sim.set(home_until=sim.time + 10, where=found | traced).set(vaccinated=True, where=dosed)
    return sim.record(diagnoses=found, doses=dosed)


def both_free(sim, a, b):
    return 1.0 * (sim["home_until"][a] < sim.time) * (sim["home_until"][b] < sim.time)


def study(country: str = "Kenya", size: int = 20_000, replicates: int = 20) -> dict:
    """Print the table, and return the figures by name."""
    runs = je.simulate(build(size, country), scenarios=SCENARIOS, replicates=replicates, by=[("region", "variant")])
    runs = runs.scaled(je.readers.country(country, year=2020).size)
    print(runs.averted("infections", doses="doses").round(2).T)
    return {
        "two_variants": runs.plot("infections", by=["region", "variant"], panels="scenarios", level=0),
        "two_variants_total": runs.plot("i_num", marks={"closure": tuple(CLOSURE), "imports": ARRIVAL}).figure,
    }


if __name__ == "__main__":
    for name, figure in study(*sys.argv[1:2]).items():
        figure.savefig(f"{name}.png")
