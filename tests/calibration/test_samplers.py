"""Posteriors by the filter, their updates and their errors, against a linear Gaussian model.

Tolerances are four standard errors, from the effective sample size or from the spread over seeds.
"""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxepi as je
from jaxepi.calibration.samplers.adaptive import PosteriorSampler
from tests.calibration import linear
from tests.calibration.linear import PRIORS, fitted, model, target
from tests.laws import P_VALUE, Z

LEVELS = {"median": 0.5, "lower": 0.05, "upper": 0.95}


def effective(fit):
    return fit.trace["ancestors" if "ancestors" in fit.trace else "effective"].iloc[-1]


def assert_exact(fit, last=linear.STEPS):
    """By the Dvoretzky-Kiefer-Wolfowitz bound on each marginal."""
    mean, sd, log_likelihood = linear.exact(last)
    draws, levels = fit.to_frame(), np.linspace(0.02, 0.98, 49)
    for name, law in zip(PRIORS, map(stats.norm, mean, sd), strict=True):
        below = draws["weight"].to_numpy() @ (draws[[name]].to_numpy() <= law.ppf(levels))
        assert np.abs(below - levels).max() < np.sqrt(np.log(2 / P_VALUE) / 2 / effective(fit))
    assert abs(fit.log_likelihood - log_likelihood) < Z * fit.log_likelihood_error


def assert_standard(errors):
    """Errors over their standard errors, of which each column is independent: their mean square is chi-square."""
    low, high = stats.chi2(len(errors)).interval(1 - P_VALUE)
    assert low < len(errors) * np.mean(np.square(errors)) < high


def test_a_long_series_is_cooled_to_the_exact_posterior():
    fit = fitted()
    assert fit.trace["method"].unique().tolist() == ["importance", "filter"] and effective(fit) >= 300
    assert_exact(fit)
    assert fit.runs < 40_000 and fit.missed == () and not fit.notes


@pytest.mark.long
@pytest.mark.parametrize(("call", "options"), [(je.posterior, {"budget": 20_000}), (je.particle_filter, {})])
def test_updates_keep_their_effective_draws_and_agree_with_all_the_data_at_once(call, options):
    first = fit = call(model(), target(5), PRIORS, **options)
    for last in range(10, linear.STEPS + 1, 10):
        fit = call(model(), target(last), PRIORS, start=fit, **options)
        assert effective(fit) > effective(first) / 5
    assert_exact(fit)
    assert not set(fit.draws["jump"]) <= set(first.draws["jump"])


@pytest.mark.long
def test_errors_agree_with_the_spread_over_seeds():
    fits, (mean, sd, log_likelihood) = [fitted(seed) for seed in range(24)], linear.exact()
    assert_standard([(each.log_likelihood - log_likelihood) / each.log_likelihood_error for each in fits])
    for end, level in LEVELS.items():
        truth = stats.norm(mean, sd).ppf(level)
        assert_standard([(each.estimates[end] - truth) / each.errors[end] for each in fits])

    known, joint = linear.TIMES <= linear.STEPS, linear.COVARIANCE + linear.DESIGN @ linear.DESIGN.T
    gain = joint[-1, known] @ np.linalg.inv(joint[known][:, known])
    law = stats.norm(gain @ linear.SEEN[known], np.sqrt(joint[-1, -1] - gain @ joint[known, -1]))
    ahead = [each.forecast(model(), 4, quantiles=[0.1, 0.5], seed=k).tail(2) for k, each in enumerate(fits)]
    assert_standard([(each["value"] - law.ppf(each["quantile"])) / each["error"] for each in ahead])


@pytest.mark.long
def test_the_error_of_a_filter_whose_ancestors_have_died_out_agrees_with_the_spread_over_seeds():
    fits = [je.particle_filter(model(), target(), params=linear.TRUTH, particles=300, seed=k) for k in range(40)]
    rows = linear.TIMES <= linear.STEPS
    law = stats.multivariate_normal(
        (linear.DESIGN @ list(linear.TRUTH.values()))[rows], linear.COVARIANCE[rows][:, rows]
    )
    assert np.median([effective(each) for each in fits]) < 20
    assert_standard(
        [(each.log_likelihood - law.logpdf(linear.SEEN[rows])) / each.log_likelihood_error for each in fits]
    )


def test_few_draws_are_noted_and_so_is_a_rough_forecast(notes):
    fit = je.particle_filter(model(), target(), PRIORS, particles=1000)
    assert "Another seed may move the interval of drift, season, jump" in repr(fit) and "too uncertain" in repr(fit)
    fitted().forecast(model(), 1, quantiles=[0.05, 0.5])
    assert not [text for text in notes if "Monte Carlo error" in text]
    fitted().forecast(model(), 1, quantiles=[0.05, 0.5], replicates=10)
    assert [text for text in notes if "Monte Carlo error" in text]


def test_seeds_are_pooled(tmp_path):
    parts = [fitted(0), fitted(1)]
    pooled = je.pool_posteriors(model(), parts)
    assert effective(pooled) == pytest.approx(sum(map(effective, parts)), rel=0.01) and not pooled.notes
    assert_exact(pooled)
    pooled.save(tmp_path)
    runs = je.simulate(model(), given=je.load(tmp_path), replicates=400)["level"][0]
    smoothed = pooled.smoothed.query("output == 'level'")["mean"]
    assert (np.abs(runs.mean(0) - smoothed) <= Z * runs.std(0) * np.sqrt(1 / 400 + 1 / 500)).all()
    for others, message in [([fitted(0)], "share some"), ([fitted(0, ("drift", "jump"))], "differ in"), ([], "two")]:
        with pytest.raises(ValueError, match=message):
            je.pool_posteriors(model(), [fitted(0), *others])


def test_seeds_that_disagree_are_noted():
    """A mirror image of the data stands for a mode that one seed has missed."""
    mirror = je.posterior(model(), target(seen=-linear.SEEN), PRIORS, seed=1)
    mirror._record["conditions"]["identity"] = fitted()._record["conditions"]["identity"]
    assert "The seeds disagree on season" in repr(je.pool_posteriors(model(), [fitted(), mirror]))


def test_models_are_compared_by_their_exact_bayes_factor():
    free = {"seasonal": tuple(PRIORS), "constant": ("drift", "jump")}
    table = je.compare_posteriors({name: fitted(0, names) for name, names in free.items()})
    exact = [linear.exact(free=names)[2] for names in free.values()]
    assert abs(table["log_bayes_factor"]["constant"] - np.diff(exact)) < Z * np.hypot(*table["error"])
    assert table["probability"]["seasonal"] > 0.999 and table["season"].isna().tolist() == [False, True]
    with pytest.raises(ValueError, match="different data"):
        je.compare_posteriors({"all": fitted(), "some": je.particle_filter(model(), target(5))})


def test_a_parameter_does_not_displace_a_column_of_the_comparison():
    fit = je.posterior(model(), target(4, sd="error"), {"error": (0.1, 5)}, budget=200)
    row = je.compare_posteriors({"only": fit}).loc["only"]
    assert row["error"] == fit.log_likelihood_error and row["error_median"] == fit.estimates["median"]["error"]


def test_a_forecast_takes_any_seed_that_a_run_takes():
    assert len(fitted().forecast(model(), 1, replicates=8, seed=2**40))


@pytest.mark.parametrize("stop", [1, 4])
def test_an_interrupted_posterior_goes_on_to_the_draws_of_an_unbroken_one(stop, tmp_path, monkeypatch):
    def interrupted(self, state, count):
        if len(state.trace) == stop:
            raise KeyboardInterrupt
        return step(self, state, count)

    step, options = PosteriorSampler.step, {"priors": PRIORS, "budget": 40_000, "effective": 300}
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(PosteriorSampler, "step", interrupted)
        je.posterior(model(), target(), out=tmp_path, **options)
    with pytest.raises(ValueError, match="differs in its targets, steps, seed"):
        je.posterior(model(), target(30), out=tmp_path, seed=1, **options)
    resumed = je.posterior(model(), target(), checkpoint=tmp_path, **options)
    pd.testing.assert_frame_equal(resumed.to_frame(), fitted().to_frame(), check_exact=True)
    assert repr(resumed) == repr(fitted())


@pytest.mark.long
def test_passes_go_to_a_cluster_and_give_the_same_draws():
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 1, "processes": False, "protocol": "tcp://", "host": "127.0.0.1"}
    options |= {"dashboard_address": None, "worker_dashboard_address": None}
    with (
        distributed.LocalCluster(**options) as cluster,
        distributed.Client(cluster) as client,
        distributed.get_task_stream(client) as tasks,
    ):
        remote = je.posterior(model(), target(), PRIORS, budget=40_000, effective=300, client=client)
    assert any(task["key"].startswith("_called") for task in tasks.data)
    pd.testing.assert_frame_equal(remote.to_frame(), fitted().to_frame())


@pytest.mark.long
@pytest.mark.optimised
def test_a_filter_gives_the_same_on_several_devices():
    call = "je.particle_filter(linear.model(), linear.target(10), linear.PRIORS, particles=256, batch_size=32)"
    code = (
        "import jaxepi as je; from tests.calibration import linear; from jaxepi.runs.worlds import Worlds\n"
        "used, of = set(), Worlds.of\n"
        "Worlds.of = lambda self, runs, device: used.add(device) or of(self, runs, device)\n"
        f"print({call}.log_likelihood, len(used))"
    )
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "4", "JAX_PLATFORMS": "cpu"}
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=Path(__file__).parents[2], env=environment, capture_output=True, check=True
    )
    here = je.particle_filter(model(), target(10), PRIORS, particles=256)
    assert list(map(float, done.stdout.split())) == [here.log_likelihood, 4]


def test_a_revision_leaves_no_filtered_row_of_the_old_data():
    options = {"params": linear.TRUTH, "particles": 4000}
    old, revised = je.particle_filter(model(), target(10), **options), linear.SEEN + 1.0 * (linear.TIMES == 10)
    new, updated = (je.particle_filter(model(), target(12, seen=revised), start=x, **options) for x in (None, old))
    at_10 = [each.filtered.query("output == 'level' and time == 10")["mean"].item() for each in (new, updated, old)]
    sizes = [each.trace.set_index("time")["effective"][10] for each in (new, updated)]
    assert abs(at_10[0] - at_10[1]) < Z * linear.NOISE * np.sqrt(np.sum(np.reciprocal(sizes))) < at_10[1] - at_10[2]
    earlier = je.particle_filter(
        model(), target(12, seen=linear.SEEN + 0.2 * (linear.TIMES == 7)), start=old, **options
    )
    assert earlier.filtered["time"].unique().tolist() == [1, 2, 3, 4, 5, 6, 10, 11, 12]
    assert "leaves out steps 7 to 9" in repr(earlier)


@pytest.mark.parametrize("params", [None, {"season": 0.5}])
def test_a_default_that_is_edited_after_the_fit_counts_as_params(params, notes):
    fit = je.particle_filter(model(), target(5), {"drift": PRIORS["drift"]}, params=params)
    edited, options = model().replace(parameters={"season": 2.0}), {"given": fit, "replicates": 8}
    expected = je.simulate(model(), params={"season": 2.0}, **options)["level"]
    np.testing.assert_array_equal(je.simulate(edited, **options)["level"], expected)
    assert [text for text in notes if "season has changed since the fit" in text]
    with pytest.raises(ValueError, match="'season' has changed since the fit"):
        fit.forecast(edited)


def test_old_and_new_spellings_are_not_mixed(tmp_path):
    for options, message in [
        ({"parameters": PRIORS, "priors": PRIORS}, "older name for priors"),
        ({"priors": PRIORS, "out": tmp_path, "checkpoint": tmp_path}, "older name for out"),
        ({"priors": PRIORS, "checkpoint": True}, "is the folder"),
    ]:
        with pytest.raises(TypeError, match=message):
            je.posterior(model(), target(), **options)
