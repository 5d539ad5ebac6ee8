"""Measles in a city: how large is an outbreak under three responses? The values are illustrative.

One case arrives in a community of 5,000 in which 60% are vaccinated, against 96% of everybody else. Steps are days.

    python measles.py [people] [replicates]
"""

import sys

import jax.numpy as jnp

import jaxepi as je

RESPONSES = {
    "isolate cases": {},
    "and trace contacts": {"traced": 0.5},
    "and exclude pupils": {"traced": 0.5, "exclusion_days": 21},
}


def build(size: int = 20_000) -> je.Model:
    city = je.synthetic_population(size, {0: 6, 5: 16, 18: 61, 65: 17})
    city = city.assign(community=city["household"] < sorted(city["household"])[min(5000, size // 2)])
    ties = 5 * city["pupil"].sum()
    return je.Model(
        city,
        layers={
            "home": je.household_layer(city),
            "school": je.fit_network(city, 'edges + nodematch("school")', [ties, ties], 1, eligible="pupil"),
            "casual": je.fit_network(city, 'edges + nodemix("community")', [2 * size, 2000, 9000], 1),
        },
        states=["s", "e", "early", "rash", "r", "immune"],
        attributes={"vaccinated": False, "home_until": 0, "excluded_until": 0},
        parameters={"traced": je.probability(0), "doses_a_day": 20, "exclusion_days": 0},
        initial=[immunise, je.first_cases("e", count=1, where="community")],
        processes=[
            je.resimulate(),
            je.transmission(
                "s",
                "e",
                infectious=["early", "rash"],
                inf_prob={"home": 0.3, "school": 0.15, "casual": 0.3},
                contact_prob={"school": both_at_school, "casual": both_free},
                flow="cases",
            ),
            je.progression(
                je.Transition("e", "early", stay=je.Stay("gamma", 10, sd=2)),
                je.Transition("early", "rash", stay=4),
                je.Transition("rash", "r", stay=4),
            ),
            respond,
        ],
        stop_when=lambda sim: sim.count(sim.is_in("e", "early", "rash")) == 0,
        scenarios=RESPONSES,
        steps=365,
        name="measles",
    )


def immunise(sim):
    dosed = sim.chance(jnp.where(sim["community"], 0.6, 0.96))
    return sim.set(vaccinated=dosed).set(status="immune", where=dosed & sim.chance(0.97))


def respond(sim):
    """A case is found on the second day of the rash. Traced contacts get a dose, the youngest first, or stay home."""
    found, unvaccinated = sim.is_in("rash") & (sim.time_in_state == 1), ~sim["vaccinated"]
    ring = sim.partners(found, within=5) & unvaccinated & sim.chance(sim.params.traced)
    dosed = sim.sample(sim.params.doses_a_day, ring & sim.is_in("s"), priority=-sim["age"])
    excluded = unvaccinated & (sim.count(found, within="school") > 0)
    sim = sim.set(vaccinated=True, where=dosed).set(status="immune", where=dosed & sim.chance(0.85))
    sim = sim.set(home_until=sim.time + 21, where=found | (ring & ~dosed))
    sim = sim.set(excluded_until=sim.time + sim.params.exclusion_days, where=excluded)
    return sim.record(doses=dosed, school_days_lost=sim["excluded_until"] > sim.time)


def both_free(sim, a, b):
    return 1.0 * (sim["home_until"][a] < sim.time) * (sim["home_until"][b] < sim.time)


def both_at_school(sim, a, b):
    return both_free(sim, a, b) * (sim["excluded_until"][a] < sim.time) * (sim["excluded_until"][b] < sim.time)


def study(size: int = 20_000, replicates: int = 100) -> dict:
    """Print the table, and return the figures by name."""
    runs = je.simulate(build(size), scenarios=RESPONSES, replicates=replicates, seed=1)
    print(runs.describe(["cases", "doses", "school_days_lost"], above=100).to_string(float_format="{:.2f}".format))
    return {
        "measles_sizes": runs.plot_distribution("cases", above=100).figure,
        "measles_course": runs.plot("rash_num", centre="median", level=0.5).figure,
    }


if __name__ == "__main__":
    for name, figure in study(*map(int, sys.argv[1:])).items():
        figure.savefig(f"{name}.png")
