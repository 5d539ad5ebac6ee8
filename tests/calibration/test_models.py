"""Calibration of real models: recovery, the cases that trip users up, and the way on to `simulate`."""

import numpy as np
import pytest

import jaxepi as je

pytestmark = pytest.mark.optimised

PEOPLE, DEGREE, STEPS = 200, 4, 60


@pytest.fixture(scope="module")
def model():
    layer = je.fit_network(je.Population(size=PEOPLE), "edges", targets=[PEOPLE * DEGREE / 2], duration=1)
    return je.models.sis(layer, inf_prob=0.1, rec_rate=0.2, infected=20)


def level(value, **options):
    """Every target here reads the same outputs over the same steps, so that one compiled program serves them all."""
    return je.Target("i_num", value, per=1, sd=options.pop("sd", 0.01), **options)


@pytest.fixture(scope="module")
def course(model):
    """The mean prevalence at each step with known parameters."""
    truth = {"inf_prob": 0.07, "rec_rate": 0.12}
    runs = je.simulate(model, steps=STEPS, replicates=1000, params=truth, outputs=["i_num", "num"], seed=99)
    return truth, level(runs["i_num"][0].mean(axis=0) / PEOPLE)


BOUNDS = {"inf_prob": (0.01, 0.5), "rec_rate": (0.01, 0.5)}


def test_the_search_recovers_known_parameters(model, course):
    """One run fixes the growth rate to about 20%, so the thousand or so behind the answer fix it to under 1%. The
    tolerance allows for the two parameters nearly cancelling, which makes each of them five times less certain."""
    truth, target = course
    fit = je.calibrate(model, target, BOUNDS, budget=5000)
    assert fit.params == pytest.approx(truth, rel=0.1)
    assert fit.missed == () and fit.died_out == 0


def test_the_batch_size_changes_nothing_and_a_search_compiles_once(model, course, compilations):
    _, target = course
    usual = je.calibrate(model, target, BOUNDS, budget=700)
    je.simulate(model, steps=2, replicates=96, batch_size=96)
    compilations.clear()
    wide = je.calibrate(model, target, BOUNDS, budget=700, batch_size=96)  # wider than the 70 fresh runs
    assert wide.params == usual.params and wide.loss == usual.loss
    assert not compilations


def test_a_target_out_of_reach_is_reported_with_the_parameter_at_its_bound(model):
    fit = je.calibrate(model, level(0.9), {"inf_prob": (0.01, 0.1)}, steps=STEPS, budget=2000)
    assert fit.missed == ("i_num",)
    assert fit.estimates["at_bound"]["inf_prob"] == "upper"
    assert "Not reached: i_num" in repr(fit) and "inf_prob sits at its upper bound, 0.1" in repr(fit)


def test_the_share_of_runs_that_died_out_is_reported(model):
    """The share is binomial, and is held to four standard errors of its difference from that in separate runs."""
    fit = je.calibrate(model, level(0.05), {"inf_prob": (0.1, 0.5)}, params={"rec_rate": 0.5}, steps=STEPS, budget=3000)
    runs = je.simulate(model, steps=STEPS, replicates=1000, params=fit.params, outputs=["i_num", "num"], seed=5)
    share = (runs["i_num"][0, :, -1] == 0).mean()
    assert share > 0.1
    assert fit.died_out == pytest.approx(share, abs=4 * np.sqrt(share * (1 - share) * (1 / 300 + 1 / 1000)))
    assert any("died out early" in note for note in fit.notes)
    assert np.isfinite(fit.trace["loss"]).all() and fit.fitted.notna().all().all() and np.isfinite(fit.loss)


@pytest.mark.parametrize(("rec_rate", "drifting"), [(0.005, True), (0.2, False)])
def test_an_equilibrium_target_that_is_met_while_the_output_drifts_is_flagged(model, rec_rate, drifting):
    fit = je.calibrate(
        model, level(0.5), {"inf_prob": (0.002, 0.5)}, params={"rec_rate": rec_rate}, steps=STEPS, budget=2000
    )
    assert fit.missed == ()
    assert fit.targets["drifting"].item() == drifting == any("Not at equilibrium" in note for note in fit.notes)


@pytest.fixture(scope="module")
def ridge(model):
    """An equilibrium fixes little more than the product of the chance per act and the acts."""
    bounds = {"inf_prob": (0.02, 0.4), "act_rate": (0.3, 6)}
    return je.posterior(model, level(0.5, sd=0.02), bounds, params={"rec_rate": 0.25}, steps=STEPS, budget=4000)


def test_parameters_that_the_data_cannot_separate_are_wide_and_correlated(ridge):
    assert (ridge.estimates["upper"] / ridge.estimates["lower"]).min() > 5
    assert any("cannot separate inf_prob from act_rate" in note for note in ridge.notes)


def test_draws_feed_simulate_and_reproduce_the_fit(model, ridge):
    """Both means are of 400 runs, so they differ by a standard error of sd * sqrt(2 / 400)."""
    runs = je.simulate(model, steps=STEPS, replicates=400, draws=ridge.draws, outputs=["i_num", "num"], seed=3)
    prevalence = runs["i_num"][0, :, -STEPS // 5 :].mean(axis=1) / PEOPLE
    assert prevalence.mean() == pytest.approx(
        ridge.fitted["fitted"].item(), abs=4 * prevalence.std() * np.sqrt(2 / 400)
    )
    assert runs.draws["inf_prob"].nunique() > 100 and (runs.draws["rec_rate"] == 0.25).all()


def test_a_parameter_that_nothing_reads_is_refused(model):
    with pytest.raises(ValueError, match="No process, output or target reads 'spare'"):
        je.calibrate(model.replace(parameters={"spare": 1}), level(0.5), {"spare": (0, 2)}, steps=STEPS)


def test_a_cluster_gives_the_same_fit(model, course):
    distributed = pytest.importorskip("distributed")
    _, target = course
    options = {"n_workers": 1, "processes": False, "protocol": "tcp://", "host": "127.0.0.1"}
    options |= {"dashboard_address": None, "worker_dashboard_address": None}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        remote = je.calibrate(model, target, BOUNDS, budget=700, client=client)
    assert remote.params == je.calibrate(model, target, BOUNDS, budget=700).params


@pytest.mark.parametrize(
    ("target", "parameters", "options", "message"),
    [
        (level(0.5), {"inf_porb": (0.1, 0.2)}, {}, "Did you mean 'inf_prob'"),
        (level(0.5), {"inf_prob": (0.1, 1.2)}, {}, "must stay from 0 to 1"),
        (level(0.5), BOUNDS, {"params": {"rec_rate": 0.1}}, "both calibrated"),
        (je.Target("i_nums", 3, measure="prevalence"), BOUNDS, {}, "Did you mean 'i_num'"),
        (je.Target("i_num", {"f": 3}, by="sex"), BOUNDS, {}, "sex"),
    ],
)
def test_names_and_ranges_are_checked_against_the_model(model, target, parameters, options, message):
    with pytest.raises(ValueError, match=message):
        je.calibrate(model, target, parameters, steps=STEPS, **options)
