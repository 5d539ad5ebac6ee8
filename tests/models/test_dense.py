"""Whole epidemics against a dense NumPy simulator, and against themselves with a shortcut closed."""

import numpy as np
import pytest
from scipy.special import expit

import jaxepi as je
from tests import laws
from tests.models import dense

pytestmark = [pytest.mark.long, pytest.mark.optimised]

AGE = np.arange(80) % 20


def test_an_epidemic_with_births_and_deaths_has_the_law_of_the_dense_simulator():
    people = je.Population({"age": AGE})
    layer = je.fit_network(people, 'edges + absdiff("age")', [90, 250], 6, departure_rate=0.01, refine=False)
    model = je.Model(
        people,
        layers={"net": layer},
        states=["s", "e", "i", "r"],
        newcomers={"age": 0},
        initial=[je.first_cases("i", count=6)],
        processes=[
            je.ageing(steps_per_year=12),
            je.departures(0.01, multiplier={"i": 4}),
            je.arrivals(0.02),
            je.resimulate(),
            je.transmission("s", "e", infectious="i", inf_prob=0.15, act_rate=2),
            je.progression(je.Transition("e", "i", 0.4), je.Transition("i", "r", 0.12)),
        ],
        outputs={"mean_age": je.mean("age")},
    )
    ours = je.simulate(model, steps=30, replicates=4000, seed=1, monitor="edges").to_frame()

    edges, absdiff = layer.coefficients
    settings = {"steps": 30, "cases": 6, "inf_prob": 0.15, "acts": 2, "ei": 0.4, "ir": 0.12}
    settings |= {"death": 0.01, "multiplier": 4, "birth": 0.02, "persistence": (5 / 6) / 0.99**2}
    assert np.isclose(expit(layer.persistence["adjusted"].iloc[0]), settings["persistence"])
    rng = np.random.default_rng(1)
    laws_of_ties = {"first": (edges, absdiff), "formation": (edges - np.log(6), absdiff)}
    theirs = np.array([dense.seir(rng, AGE, **laws_of_ties, **settings) for _ in range(1500)])
    for time in (2, 10, 30):
        for column, name in enumerate(["s_num", "e_num", "i_num", "r_num", "net.edges", "mean_age"]):
            laws.assert_same_law(ours.loc[ours["time"] == time, name], theirs[:, time - 1, column])


def test_two_diseases_on_ties_with_attributes_have_the_law_of_the_dense_simulator():
    def have_sex(sim):
        ties = sim.ties("net")
        acts = ties.poisson(ties["keen"])
        return sim.set_ties(ties, bare=acts - ties.binomial(acts, 0.8**ties.age)).record(acts=ties.sum(acts))

    def with_sti(sim):
        return sim["sti"].map({"s": 1, "i": 3})

    people = je.Population(size=60)
    layer = je.fit_network(people, "edges", [60], 6, refine=False)
    model = je.Model(
        people,
        layers={"net": layer},
        states={"hiv": ["s", "i"], "sti": ["s", "i"]},
        tie_attributes={"net": {"keen": lambda sim, ties: ties.uniform(0, 3), "bare": 0}},
        initial=[je.first_cases("i", count=8, disease="hiv"), je.first_cases("i", count=12, disease="sti")],
        processes=[
            je.departures(0.01, multiplier={"i": 3}, disease="hiv"),
            je.arrivals(0.02),
            je.resimulate(),
            have_sex,
            je.transmission(
                "s", "i", infectious="i", inf_prob=0.03, act_rate="bare", susceptibility=with_sti, disease="hiv"
            ),
            je.transmission("s", "i", infectious="i", inf_prob=0.2, act_rate="bare", disease="sti"),
            je.progression(je.Transition("i", "s", stay={3: 0.5, 9: 0.5}), disease="sti"),
        ],
        outputs={
            "both": lambda sim: (sim["hiv"] == "i") & (sim["sti"] == "i"),
            "ties": lambda sim: sim.ties("net").count(),
            "tie_age": lambda sim: sim.ties("net").mean(sim.ties("net").age),
        },
    )
    ours = je.simulate(model, steps=25, replicates=4000, seed=1)

    edges, rng = layer.coefficients["edges"], np.random.default_rng(1)
    settings = {"first": edges, "formation": edges - np.log(6), "persistence": 5 / 6, "death": 0.01, "birth": 0.02}
    theirs = np.array([dense.two_infections(rng, 60, steps=25, **settings) for _ in range(1200)])
    for time in (2, 10, 25):
        for column, name in enumerate(["hiv_i_num", "sti_i_num", "both", "ties", "tie_age", "acts"]):
            laws.assert_same_law(ours[name][0, :, time - 1], theirs[:, time - 2, column])
