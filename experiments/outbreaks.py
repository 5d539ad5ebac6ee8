"""Small outbreaks in large populations, for the benchmarks.

`seirh` restates the common model of the public benchmark UofUEpiBio/epiworld-benchmark: 100 days from 100 exposed
people, on a fixed network with a mean degree of 10.
"""

import numpy as np

DAYS, FIRST_CASES = 100, 100
ONSET, RECOVERY, DISCHARGE = 1 / 4, 1 / 7, 1 / 7


def _daily(overall):
    """The daily probability of an event that comes before recovery with some probability in all."""
    return overall * RECOVERY / (1 - overall * (1 - RECOVERY))


INFECTION, ADMISSION = _daily(2 / 9), _daily(0.05)


def _simple(ends):
    return np.unique(np.sort(ends[ends[:, 0] != ends[:, 1]]), axis=0)


def small_world(size):
    """Watts and Strogatz's network: a ring with five neighbours on each side, and 5% of the ties rewired."""
    rng, person = np.random.default_rng(0), np.arange(size)
    ends = np.concatenate([np.stack([person, np.roll(person, -apart)], 1) for apart in range(1, 6)])
    rewired = rng.random(len(ends)) < 0.05
    ends[rewired, 1] = rng.integers(size, size=rewired.sum())
    return _simple(ends)


def heavy_tail(size):
    """Chung and Lu's network with Pareto degrees, in which a few people have about 1,000 ties."""
    rng = np.random.default_rng(0)
    degree = np.minimum(3.7 * (1 + rng.pareto(1.6, size)), 1000)
    return _simple(rng.choice(size, (round(degree.sum() / 2), 2), p=degree / degree.sum()))


def seirh(size, ties):
    import jaxepi as je

    people = je.Population(size=size)
    course = je.progression(
        je.Transition("e", "i", ONSET),
        je.Transition("i", "h", ADMISSION),
        je.Transition("i", "r", RECOVERY * (1 - ADMISSION)),
        je.Transition("h", "r", DISCHARGE),
        from_start=True,
    )
    return je.Model(
        people,
        layers={"contacts": je.fixed_layer(people, ties)},
        states=list("seihr"),
        initial=[je.first_cases("e", count=FIRST_CASES)],
        processes=[je.transmission("s", "e", infectious="i", inf_prob=INFECTION), course],
        steps=DAYS + 1,
    )


def seirh_in_epiworld(size, ties):
    """A function from a seed to the attack rate of one replicate."""
    import epiworldpy

    model, rule = epiworldpy.Model(), epiworldpy.UpdateFun
    exits = {"e": {2: ONSET}, "i": {3: ADMISSION, 4: RECOVERY}, "h": {4: DISCHARGE}}
    model.add_state("s", rule.susceptible([1, 3, 4]))
    for state, rates in exits.items():
        for target, rate in rates.items():
            model.add_param(rate, f"{state} to {target}")
        model.add_state(state, rule.rate([f"{state} to {target}" for target in rates], list(rates)))
    model.add_state("r")
    virus = epiworldpy.Virus("virus", FIRST_CASES, False, INFECTION, 0, 0)
    virus.set_state(1, 4, 4)
    model.add_virus(virus)
    model.agents_from_edgelist(*ties.T.tolist(), size, False)
    model.verbose_off()

    def replicate(seed):
        model.run(DAYS, seed)
        return 1 - model.get_db().get_today_total()["counts"][0] / size

    return replicate


def traced_city(size):
    """A measles-like outbreak among 5,000 unvaccinated people in a city, with tracing and quarantine, for 50 days."""
    import jaxepi as je

    city = je.synthetic_population(size, {0: 6, 5: 16, 18: 61, 65: 17})
    city = city.assign(status=np.where(city["household"] < np.sort(city["household"])[5000], "s", "r"))
    at_school = 5 * int(city["pupil"].sum())

    def quarantine(sim):
        found = sim.is_in("i") & (sim.time_in_state == 4)
        return sim.set(free_from=sim.time + 21, where=found | sim.partners(found, within=5))

    def both_free(sim, a, b):
        return 1.0 * (sim["free_from"][a] <= sim.time) * (sim["free_from"][b] <= sim.time)

    return je.Model(
        city,
        layers={
            "home": je.household_layer(city),
            "school": je.fit_network(city, 'edges + nodematch("school")', [at_school] * 2, 1, eligible="pupil"),
            "casual": je.fit_network(city, "edges", [2 * size], 1),
        },
        states=["s", "e", "i", "r"],
        attributes={"free_from": 0},
        initial=[je.first_cases("e", count=5, where=lambda sim: sim.is_in("s"))],
        processes=[
            je.resimulate(),
            je.transmission(
                "s", "e", infectious="i", inf_prob=0.3, contact_prob={"school": both_free, "casual": both_free}
            ),
            je.progression(je.Transition("e", "i", stay=je.Stay("gamma", 10, sd=2)), je.Transition("i", "r", stay=8)),
            quarantine,
        ],
        steps=50,
    )


def ship(size, shared_cabins=True):
    """A third of the people are crew, who are in no tie of this layer. They may all have one cabin's number."""
    import jaxepi as je

    person, guests = np.arange(size), 2 * size // 3
    cabin = np.where((person >= guests) & shared_cabins, -1, person // 2)
    people = je.Population({"kind": np.where(person < guests, "guest", "crew"), "cabin": cabin})
    formula = 'edges + nodematch("cabin") + offset(nodefactor("kind", levels=1))'
    layer = je.fit_network(people, formula, [2.5 * guests, 0.49 * guests], 1, offsets=[-np.inf])
    return je.models.si(layer, inf_prob=0.1, infected=8).replace(steps=11)
