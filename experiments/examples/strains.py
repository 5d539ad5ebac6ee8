"""Two SIS strains that compete for the same people, over 500 steps. The values are illustrative.

Nobody carries both, and the infected take their infector's strain. The resistant strain spreads less well, but only
the sensitive one is cured by treatment, so the rate of treatment decides which of them is left.
"""

import jaxepi as je


def build(size: int = 1000) -> je.Model:
    people = je.Population(size=size)
    return je.Model(
        people,
        layers={"partners": je.fit_network(people, "edges", targets=[size], duration=10)},
        states=["s", "i"],
        attributes={"strain": ["sensitive", "resistant"]},
        parameters={
            "inf_prob": 0.08,
            "fitness_cost": je.probability(0.15),
            "rec_rate": 0.05,
            "treat_rate": je.probability(0),
            "initial_prevalence": 0.2,
            "initial_resistance": 0.3,
        },
        initial=[je.first_cases("i", share="initial_prevalence"), first_strains],
        processes=[
            je.resimulate(),
            je.transmission(
                "s",
                "i",
                infectious="i",
                inf_prob="inf_prob",
                infectivity=lambda sim: 1 - sim.params.fitness_cost * (sim["strain"] == "resistant"),
                passes_on="strain",
            ),
            je.progression(
                je.Transition("i", "s", "rec_rate"),
                je.Transition(
                    "i", "s", lambda sim: sim.params.treat_rate * (sim["strain"] == "sensitive"), flow="cures"
                ),
                from_start=True,
            ),
        ],
        outputs={"infected": je.count("i", by="strain")},
        scenarios={"untreated": {}, "treated": {"treat_rate": 0.02}, "neutral": {"fitness_cost": 0}},
        steps=500,
        name="strains",
    )


def first_strains(sim):
    return sim.set(strain="resistant", where=sim.chance(sim.params.initial_resistance, where=sim.is_in("i")))
