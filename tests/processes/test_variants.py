"""Variants: cross-immunity and its waning against exact laws, and two strains against their final sizes."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import jaxepi as je
from tests.laws import assert_binomial, assert_mean

VARIANT = {"variant": ["none", "wild", "new"]}


@pytest.mark.long
@pytest.mark.optimised
def test_two_strains_reach_their_final_sizes_and_have_their_own_incidence_and_r():
    """Reed-Frost epidemics, one after the other. The second meets people whom the first left partly immune."""
    size, seeds, contacts, r0, cross = 20_000, 200, 4, {"wild": 1.6, "new": 3.0}, 0.6
    people = je.Population(size=size)
    infect = je.transmission(
        ["s", "r"],
        "i",
        infectious="i",
        inf_prob=1 / contacts,
        infectivity=lambda sim: sim["variant"].map(r0, 0.0),
        passes_on="variant",
        cross_immunity=pd.DataFrame([[1, "cross"], [1, 1]], ["wild", "new"], ["wild", "new"]),
        flow="infections",
    )
    imports = je.event(je.first_cases("i", count=seeds, attributes={"variant": "new"}), at=50)
    model = je.Model(
        people,
        layers={"all": je.fit_network(people, "edges", [size * contacts / 2], 1)},
        states=["s", "i", "r"],
        attributes=VARIANT,
        parameters={"cross": cross},
        initial=[je.first_cases("i", count=seeds, attributes={"variant": "wild"})],
        processes=[je.resimulate(), infect, je.progression(je.Transition("i", "r", stay=1)), imports],
    )
    runs = je.simulate(model, steps=100, replicates=24, by="variant", histories="cases")
    wild, new = (runs[f"infections_{variant}"][0] for variant in r0)
    assert not wild[:, 49:].any() and not new[:, :50].any()

    def escapes(cases, risk):
        return (1 - risk / (size - 1)) ** cases

    def second(cases, first):
        naive = size - first - seeds
        return naive * (1 - escapes(cases, r0["new"])) + first * (1 - escapes(cases, r0["new"] * (1 - cross)))

    first = optimize.brentq(lambda n: seeds + (size - seeds) * (1 - escapes(n, r0["wild"])) - n, seeds, size)
    assert_mean(wild.sum(1), first - seeds)
    assert_mean(new.sum(1), optimize.brentq(lambda n: second(seeds + n, first) - n, 1, size))
    r = runs.reproduction_numbers(by="variant").set_index(["variant", "time"])
    exact = {("wild", 1): (size - seeds) * (1 - escapes(seeds, r0["wild"])), ("new", 50): second(seeds, first)}
    for cohort, offspring in exact.items():
        # Offspring are a sum of independent chances, so their variance is below their mean.
        assert abs(r.loc[cohort, "r"] * seeds - offspring) < 4 * np.sqrt(offspring / 24)


def pairs(**more):
    """Each of 6,000 people meets one case of the new variant at step 12, after one of six histories."""
    size = 12_000
    people = je.Population(
        {"home": np.arange(size) // 2, "kind": np.where(np.arange(size) % 2, np.arange(size) // 2 % 6, -1)}
    )

    def history(sim):
        kind, time = sim["kind"], sim.time
        sim = sim.set(status="r", where=sim.is_in("i") & (kind >= 0))
        sim = sim.set(status="i", variant="wild", where=((kind == 1) | (kind == 3)) & (time == 2))
        sim = sim.set(status="i", variant="wild", where=(kind == 4) & ((time == 2) | (time == 7)))
        sim = sim.set(vaccinated=(((kind == 2) | (kind == 3)) & (time >= 4)) | ((kind == 5) & (time < 9)))
        return sim.set(status="i", variant="new", where=(kind < 0) & (time == 12))

    arguments = {
        "passes_on": "variant",
        "cross_immunity": {
            "wild": {"wild": 1, "new": 0.8},
            "new": {"wild": 1, "new": 1},
            "vaccinated": {"wild": 1, "new": 0.5},
        },
        "half_life": {"wild": 5, "new": 5, "vaccinated": "lasting"},
    }
    infect = je.transmission(
        ["s", "r"], "i", infectious="i", inf_prob=lambda sim: 0.9 * (sim.time == 12), flow="hit", **arguments | more
    )
    return je.Model(
        people,
        layers={"home": je.household_layer(people, "home")},
        states=["s", "i", "r"],
        attributes=VARIANT | {"vaccinated": False},
        parameters={"lasting": 16},
        processes=[history, infect],
    )


def test_the_strongest_protection_counts_and_wanes_from_the_latest_exposure():
    model = pairs()
    runs = je.simulate(model, steps=12, replicates=8, by="kind")
    vaccine = 0.5 * 0.5 ** (8 / 16)
    for kind, protection in enumerate([0, 0.8 / 4, vaccine, vaccine, 0.8 / 2, 0]):
        assert_binomial(runs[f"hit_{kind}"].sum(), 8 * 1000, 0.9 * (1 - protection))


def test_a_matrix_is_checked():
    wrong = {
        "needs labels": {"cross_immunity": np.eye(2)},
        "no row for a past infection with 'new'": {"cross_immunity": {"wild": {"wild": 1, "new": 0}}},
        "no protection from 'new' for 'wild'": {"cross_immunity": {"wild": {"wild": 1, "new": 0}, "new": {"new": 1}}},
        "level of 'variant'": {"cross_immunity": {"wlid": {"wlid": 1}}},
        "passes_on": {"passes_on": None},
        "row 'kind'": {"cross_immunity": {"new": {"new": 1}, "kind": {"new": 1}}, "half_life": 3},
        "from 0 to 1": {"cross_immunity": {"new": {"new": 80}}, "half_life": 3},
        "no half-life for": {"half_life": {"wild": 3}},
        "half_life is that of cross_immunity": {"cross_immunity": None},
    }
    for message, arguments in wrong.items():
        with pytest.raises((ValueError, TypeError), match=message):
            pairs(**arguments)
    with pytest.raises(ValueError, match="has no column in cross_immunity"):
        je.simulate(pairs(cross_immunity={"new": {"new": 1}}, half_life=3), steps=3)
