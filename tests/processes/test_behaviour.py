"""Multipliers of formation and dissolution, words as parameters, and events."""

import functools

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import jaxepi as je
from tests import laws

SIZE, DURATION, STEPS = 120, 6, 70
PAIRS = SIZE * (SIZE - 1) / 2
PEOPLE = je.Population({"group": ["a", "b"] * (SIZE // 2)})


@functools.cache
def layer(duration=DURATION):
    return je.fit_network(PEOPLE, "edges", [60], duration, refine=False)


def changing(net, **multipliers):
    parameters = {"rr": 1.0, "ending": 1.0}
    steps = [je.resimulate("net", **multipliers)]
    return je.Model(PEOPLE, layers={"net": net}, states=["s"], parameters=parameters, processes=steps, steps=STEPS)


def tied(formation=1.0, dissolution=1.0):
    """A pair is a chain of two states, and this is its share of time with a tie."""
    forming = expit(layer().formation_coefficients["edges"] + np.log(formation))
    return forming / (forming + dissolution / DURATION)


@pytest.mark.optimised
def test_multipliers_give_the_steady_state_of_a_pair_and_compile_nothing(compilations):
    model, call = changing(layer(), formation="rr", dissolution="ending"), {"replicates": 256, "monitor": "edges"}
    base = je.simulate(model, seed=1, **call)["net.edges"][0]
    compilations.clear()
    for formation, dissolution in [(0.5, 1), (1, 2), (2, 1), (1.5, 0.75), (0.3, 3)]:
        runs = je.simulate(model, seed=1, params={"rr": {5: formation}, "ending": {5: dissolution}}, **call)
        np.testing.assert_array_equal(runs["net.edges"][0, :, :4], base[:, :4])
        laws.assert_mean(runs["net.edges"][0, :, -1], PAIRS * tied(formation, dissolution))
    assert not compilations
    assert tied(0.5) / tied() == pytest.approx(0.5, rel=0.01)
    frozen = je.simulate(model, seed=1, params={"rr": 0, "ending": 0}, **call)["net.edges"][0]
    assert (frozen == frozen[:, :1]).all()


def test_multipliers_by_person_count_at_both_ends():
    def in_a(value):
        return lambda sim: jnp.where(sim["group"] == "a", value, 1.0)

    model = changing(layer(), formation=in_a(0.6), dissolution=in_a(1.5))
    runs = je.simulate(model, replicates=400, seed=1, monitor='nodemix("group", levels2 = TRUE)')
    half = SIZE / 2
    within = half * (half - 1) / 2
    expected = {"a.a": within * tied(0.36, 2.25), "a.b": half**2 * tied(0.6, 1.5), "b.b": within * tied()}
    for cell, ties in expected.items():
        laws.assert_mean(runs[f"net.mix.group.{cell}"][0, :, -1], ties)


def test_formation_reaches_transmission_on_a_layer_of_one_step():
    model = changing(layer(1), formation="rr")
    infection = je.transmission("s", "e", infectious="i", inf_prob=0.5)
    model = model.replace(
        states=["s", "e", "i"], initial=[je.first_cases("i", count=40)], processes=[*model.processes, infection]
    )
    runs = je.simulate(model, steps=2, replicates=1000, seed=1, scenarios=je.sweep(rr=[0.5, 3]))
    for flows, rr in zip(runs["se_flow"][:, :, 1], (0.5, 3), strict=True):
        tie = expit(layer(1).coefficients["edges"] + np.log(rr))
        laws.assert_mean(flows, (SIZE - 40) * (1 - (1 - 0.5 * tie) ** 40))


@pytest.mark.long
@pytest.mark.optimised
def test_with_degree_terms_a_multiplier_is_a_shift_of_the_edges_coefficient():
    """The reference is a layer whose coefficients are all offsets."""
    fitted = je.fit_network(PEOPLE, "edges + concurrent", [50, 12], DURATION, refine=False)
    edges, concurrent = fitted.coefficients
    formula, offsets = "offset(edges) + offset(concurrent)", [edges + np.log(0.5), concurrent]
    shifted = je.fit_network(PEOPLE, formula, [], DURATION, offsets=offsets, refine=False)
    ours, theirs = (
        je.simulate(model, replicates=600, seed=seed, monitor="edges + concurrent")
        for seed, model in enumerate([changing(fitted, formation=0.5), changing(shifted)])
    )
    for name in ("net.edges", "net.concurrent"):
        laws.assert_same_law(ours[name][0, :, -1], theirs[name][0, :, -1])


def test_multipliers_that_cannot_hold_are_refused():
    with pytest.raises(ValueError, match="takes no `dissolution`.*last one step"):
        changing(layer(1), dissolution=2)
    with pytest.raises(ValueError, match="not fitted"):
        changing(je.household_layer(PEOPLE, "group"), formation=2)
    with pytest.raises(ValueError, match="at least 0"):
        changing(layer(), formation=-1)
    model = changing(layer(), formation="rr", dissolution="ending")
    with pytest.raises(ValueError, match="dissolution.*above 1"):
        je.simulate(model, replicates=256, monitor="edges", params={"ending": DURATION + 1})


@functools.cache
def trial():
    def dose(sim):
        return sim.set(doses=sim["doses"] + sim.params.arm.map({"placebo": 0, "low": 1, "high": 2})).record(rounds=1)

    return je.Model(
        je.Population(size=50),
        states=["s", "i"],
        attributes={"doses": 0},
        parameters={"arm": ["placebo", "low", "high"], "day": 30},
        processes=[
            je.event(dose, at=4, every=7, until=20),
            je.event(je.first_cases("i", count=2, flow="imported"), at=["day", 33]),
        ],
        outputs={"mean_doses": je.mean("doses")},
        steps=35,
    )


def test_events_happen_at_their_steps_alone():
    runs = je.simulate(trial(), scenarios=je.sweep(day=[30, 8, -1]))
    assert (np.flatnonzero(runs["rounds"][0, 0]) + 1).tolist() == [4, 11, 18]
    assert [(np.flatnonzero(each) + 1).tolist() for each in runs["imported"][:, 0]] == [[30, 33], [8, 33], [33]]
    assert runs["i_num"][:, 0, -1].tolist() == [4, 4, 2]


def test_a_parameter_can_be_a_word_wherever_it_can_be_a_number(tmp_path):
    def doses(**call):
        return je.simulate(trial(), **call)["mean_doses"][:, :, -1].ravel().tolist()

    assert trial().parameters["arm"] == "placebo"
    assert doses(params={"arm": "high"}) == [6]
    assert doses(scenarios=je.sweep(arm=["placebo", "low"])) == [0, 3]
    assert doses(params={"arm": {10: "low", 15: "high"}}) == [3]
    assert doses(draws=pd.DataFrame({"arm": ["low", "high"]}), replicates=2) == [3, 6]
    (tmp_path / "arms.csv").write_text("scenario,time,arm\nlate,15,high\nall,1,low\n")
    assert doses(scenarios=tmp_path / "arms.csv") == [2, 3]

    first = je.simulate(trial(), steps=12, params={"arm": {5: "low", 15: "high"}}, checkpoint=True)
    first.save(tmp_path / "runs")
    assert je.load(tmp_path / "runs").parameters["arm"].tolist() == ["placebo", "low"]
    assert doses(start=je.load(tmp_path / "runs").checkpoint) == [3]
    with pytest.raises(ValueError, match="'hihg'.*'high'"):
        doses(params={"arm": "hihg"})
    with pytest.raises((ValueError, TypeError), match="'placebo'"):
        doses(params={"arm": 1})
