"""A behaviour that people take up only when enough of their friends have, over 200 steps.

With a threshold of one it spreads like an infection, from any start. With two it needs a critical mass.
"""

import jaxepi as je


def build(size: int = 1000) -> je.Model:
    people = je.Population(size=size)
    return je.Model(
        people,
        layers={"friends": je.fit_network(people, "edges", targets=[3 * size], duration=20)},
        states=["holdout", "adopter"],
        parameters={
            "threshold": je.Parameter(2, low=0),
            "adopt_prob": je.probability(0.1),
            "drop_rate": 0.05,
            "initial_share": 0.01,
        },
        initial=[je.first_cases("adopter", share="initial_share")],
        processes=[
            je.resimulate(),
            je.progression(
                je.Transition("holdout", "adopter", persuasion, flow="adoptions"),
                je.Transition("adopter", "holdout", "drop_rate", flow="drops"),
            ),
        ],
        scenarios={"simple": {"threshold": 1}, "few_seeds": {}, "many_seeds": {"initial_share": 0.1}},
        steps=200,
        name="diffusion",
    )


def persuasion(sim):
    adopting_friends = sim.count_neighbours(sim.is_in("adopter"))
    return sim.params.adopt_prob * (adopting_friends >= sim.params.threshold)
