"""RSV over three winters, in daily steps from 1 July. The values are illustrative.

People live in households, into which babies are born. Immunity wanes, whether it comes from infection or from the
autumn's vaccines. Restrictions begin when prevalence passes one level, and end when it falls below a lower one.
"""

import jax.numpy as jnp
import numpy as np

import jaxepi as je

YEAR = 365
CAMPAIGN, PEAK = 92, 153  # 1 October, and 1 December when transmission is highest, in days from 1 July

# Each kind of household: its share, and its members' ranges of age.
CHILD, PARENT, ADULT, ELDER = (0, 18), (20, 50), (18, 65), (65, 85)
HOUSEHOLDS = {
    (ADULT,): 0.15,
    (ADULT, ADULT): 0.25,
    (ELDER,): 0.12,
    (ELDER, ELDER): 0.13,
    (PARENT, PARENT, CHILD): 0.17,
    (PARENT, PARENT, CHILD, CHILD): 0.18,
}


def build(size: int = 5000) -> je.Model:
    rng, kinds = np.random.default_rng(1), list(HOUSEHOLDS)
    drawn = rng.choice(len(kinds), size, p=list(HOUSEHOLDS.values()))
    household, low, high = np.array([(home, *ages) for home, kind in enumerate(drawn) for ages in kinds[kind]])[:size].T
    people = je.Population({"household": household, "age": rng.uniform(low, high)})
    return je.Model(
        people,
        layers={
            "home": je.household_layer(people),
            "community": je.fit_network(people, "edges", targets=[2.5 * size], duration=1),
        },
        states=["s", "e", "i", "r"],
        attributes={"protected": False},
        newcomers={"age": 0, "household": household_of_a_parent},
        variables={"restricted": False},
        parameters={
            "inf_prob_home": 0.06,
            "inf_prob_community": 0.03,
            "seasonality": je.probability(0.35),
            "import_rate": 2e-5,
            "waning_rate": 1 / 300,
            "coverage": 0,
            "vaccine_efficacy": je.probability(0.75),
            "vaccine_waning_rate": 1 / 240,
            "restrict_above": je.probability(1),
            "relax_below": je.probability(0.005),
            "restricted_contact": 0.5,
            "initial_immunity": 0.35,
        },
        initial=[je.first_cases("r", share="initial_immunity")],
        processes=[
            je.ageing(steps_per_year=YEAR),
            je.departures(lambda sim: jnp.where(sim["age"] < 65, 0.002, 0.065) / YEAR),
            je.arrivals(0.012 / YEAR),
            vaccinate,
            restrict,
            je.resimulate(),
            je.transmission(
                "s",
                "e",
                infectious="i",
                inf_prob={"home": "inf_prob_home", "community": seasonal},
                contact_prob={"community": lambda sim: jnp.where(sim["restricted"], sim.params.restricted_contact, 1)},
                susceptibility=lambda sim: 1 - sim["protected"] * sim.params.vaccine_efficacy,
            ),
            je.progression(
                je.Transition("s", "e", "import_rate", flow="imports"),
                je.Transition("e", "i", 1 / 4),
                je.Transition("i", "r", 1 / 7),
                je.Transition("r", "s", "waning_rate"),
                from_start=True,
            ),
        ],
        outputs={"protected_num": lambda sim: sim["protected"], "restricted": lambda sim: sim["restricted"]},
        scenarios={"none": {}, "vaccines": {"coverage": 0.7}, "restrictions": {"restrict_above": 0.02}},
        steps=3 * YEAR,
        name="rsv_winters",
    )


def household_of_a_parent(sim):
    return sim["household"][sim.pick((sim["age"] >= 20) & (sim["age"] < 45))]


def seasonal(sim):
    winter = jnp.cos(2 * jnp.pi * (sim.time - 1 - PEAK) / YEAR)
    return sim.params.inf_prob_community * (1 + sim.params.seasonality * winter)


def vaccinate(sim):
    """Protection is lost at a constant rate, and offered to infants and the elderly once a year."""
    sim = sim.set(protected=False, where=sim.chance(sim.params.vaccine_waning_rate))
    due = ((sim.time - 1) % YEAR == CAMPAIGN) & ((sim["age"] < 1) | (sim["age"] >= 65))
    dosed = sim.chance(sim.params.coverage, where=due)
    return sim.set(protected=True, where=dosed).record(doses=dosed)


def restrict(sim):
    limit = jnp.where(sim["restricted"], sim.params.relax_below, sim.params.restrict_above)
    return sim.set(restricted=sim.mean(sim.is_in("i")) > limit)
