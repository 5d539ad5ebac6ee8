import numpy as np
import pytest
from scipy import stats

import jaxepi as je
from tests.examples.support import example
from tests.laws import Z, assert_mean, error_of_long_run_mean

pytestmark = [pytest.mark.long, pytest.mark.optimised, pytest.mark.xdist_group("hiv_sti")]

EXAMPLE = example("hiv_sti")
SIZE, YEAR, SURVIVAL = 2000, EXAMPLE["people"].YEAR, EXAMPLE["people"].SURVIVAL
INFECTIONS = ["hiv_infections", *(f"{name}_infections" for name in EXAMPLE["sti"].INFECTIONS)]


@pytest.fixture(scope="module")
def model():
    return EXAMPLE["build"](size=SIZE)


def run(model, **params):
    runs = je.simulate(model, steps=4 * YEAR, replicates=16, seed=1, params=params)
    return {name: runs[name][0] for name in runs.outputs}


@pytest.fixture(scope="module")
def uninfected(model):
    return run(model, hiv_initial=0, sti_initial=0, log_acts_a_year=0)


def test_people_follow_the_life_table(uninfected):
    """Each man is replaced when he leaves: a renewal process, which starts in its stationary law."""
    assert (uninfected["num"] == SIZE).all()
    assert_mean(uninfected["entries"][:, 1:].mean(1), SIZE / SURVIVAL.sum())
    assert_mean(uninfected["mean_age"][:, -1], np.average(EXAMPLE["people"].AGES, weights=SURVIVAL))


def test_the_layers_keep_their_ties(model, uninfected):
    """The fits assume that the other layers and ages stand still, so the layers are held to 5%, give or take chance.

    No layer varies more than a Poisson count of independent ties does.
    """
    for name, duration in {"main": 200, "casual": 60, "one_off": 1}.items():
        means, target = uninfected[f"{name}_ties"][:, YEAR:].mean(1), model.layers[name].targets["edges"]
        error = min(error_of_long_run_mean(np.sqrt(target), duration, 3 * YEAR, 16), stats.sem(means))
        assert abs(means.mean() - target) < 0.05 * target + Z * error, name


def test_acts_are_poisson_on_lasting_ties_and_single_on_others(model, uninfected):
    lasting = sum(model.parameters[f"{name}_acts"] * uninfected[f"{name}_ties"] for name in ("main", "casual"))
    excess = (uninfected["acts"] - uninfected["one_off_ties"] - lasting)[:, 1:] / np.sqrt(lasting[:, 1:])
    assert_mean(excess.mean(1), 0)
    assert_mean((excess**2).mean(1), 1)


def test_perfect_condoms_stop_every_pathogen(model):
    usual = run(model)
    always = {f"{name}_condom_log_odds": 100 for name in model.layers}
    safe = run(model, hiv_condom_efficacy=1, sti_condom_efficacy=[1, 1, 1], **always)
    assert all(usual[name].sum(1).all() and not safe[name].any() for name in INFECTIONS)


def test_partners_are_notified_only_with_partner_services(model):
    services = {"partner_services": "testing", "interview_prob": 1}
    assert not run(model)["notifications"].any()
    assert (
        run(model, **services)["notifications"].sum()
        > run(model, **services, partner_weeks=0)["notifications"].sum()
        > 0
    )
