import numpy as np
import pytest

import jaxepi as je
from tests.examples.support import assert_mean, example, standard_error

HIV = example("hiv")
SIZE, YEAR, SURVIVAL = 1000, HIV["YEAR"], HIV["SURVIVAL"]
START_PREP = 0.01


@pytest.fixture(scope="module")
def model():
    return HIV["build"](size=SIZE)


def run(model, **params):
    runs = je.simulate(model, steps=8 * YEAR, replicates=16, seed=1, params=params)
    return {name: runs[name][0] for name in runs.outputs}


@pytest.fixture(scope="module")
def uninfected(model):
    return run(model, initial_prevalence=0, prep_start_rate=START_PREP)


def test_people_follow_the_life_table(uninfected):
    """Each man is replaced when he leaves: a renewal process, which starts in its stationary law."""
    assert (uninfected["num"] == SIZE).all()
    assert_mean(uninfected["entries"][:, 1:].mean(1), SIZE / SURVIVAL.sum())
    assert_mean(uninfected["mean_age"][:, -1], np.average(HIV["AGES"], weights=SURVIVAL))


def test_prep_is_a_two_state_chain(model, uninfected):
    """After k weeks a man is on PrEP with probability a / (a + b) * (1 - (1 - a - b)^k)."""
    switching = START_PREP + model.parameters["prep_stop_rate"]
    weeks = np.minimum(np.arange(len(SURVIVAL)) + 1, 8 * YEAR - 1)
    by_age = START_PREP / switching * (1 - (1 - switching) ** weeks)
    assert_mean(uninfected["on_prep"][:, -1], np.average(by_age, weights=SURVIVAL))


def test_the_layers_keep_their_joint_degrees(model, uninfected):
    """The fits assume that the other layer and ages stand still, so 3% is allowed beyond four standard errors."""
    main, casual = model.population["main_degree"] > 0, model.population["casual_degree"]
    targets = {
        "with_main": main.mean(),
        "casual_if_main": casual[main].mean(),
        "casual_if_single": casual[~main].mean(),
    }
    for name, target in targets.items():
        means = uninfected[name][:, 4 * YEAR :].mean(1)
        assert abs(means.mean() - target) < 0.03 * target + 4 * standard_error(means), name


def test_perfect_treatment_or_prep_stops_all_transmission(model):
    assert run(model)["infections"].sum(1).all()
    assert not run(model, test_rate=1, treat_rate=1, stop_rate=0, treatment_efficacy=1)["infections"].any()
    assert not run(model, prep_start_rate=1, prep_stop_rate=0, prep_efficacy=1)["infections"].any()
