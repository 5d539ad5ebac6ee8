"""Predictive checks and the runs test: the true model passes them, and one without its seasons fails."""

import numpy as np
import pytest
from scipy import stats

import jaxepi as je
from tests.calibration import linear
from tests.calibration.linear import PRIORS, fitted, model, target
from tests.calibration.toys import Toy
from tests.laws import P_VALUE, Z

NO_SEASONS = ("drift", "jump")


def failed(check):
    return set(check.table.query("not passed")["statistic"])


def test_the_prior_predictive_has_the_exact_law_and_fails_a_prior_that_is_far_off():
    check = je.check_priors(model(), target(), PRIORS)
    sd = np.sqrt(np.diag(linear.COVARIANCE + linear.DESIGN @ linear.DESIGN.T))[: linear.STEPS - 1]
    # A 95% quantile of n normal draws has a standard error of 2.11 sd / sqrt(n).
    assert check.passed and (np.abs(check.values["upper"] / sd - 1.645) < Z * 2.11 / np.sqrt(1000)).all()
    far = je.check_priors(model(), target(), PRIORS | {"drift": (5, 6)})
    assert "mean" in failed(far) and "statistics failed" in repr(far)
    assert "failed: mean" in far.plot().axes[0].get_title()


def test_new_epidemics_from_the_posterior_fail_the_wrong_model_only():
    assert fitted().check(model()).passed
    assert "misfit" in failed(fitted(0, NO_SEASONS).check(model()))


def test_held_out_data_fail_the_wrong_model_only():
    later = target(linear.STEPS, first=29)
    true, wrong = (je.posterior(model(), target(28), {x: PRIORS[x] for x in free}) for free in (PRIORS, NO_SEASONS))
    assert true.check(model(), later).passed and not wrong.check(model(), later).passed
    with pytest.raises(ValueError, match="has values that were fitted"):
        true.check(model(), target())


def test_a_check_draws_new_walks():
    wandering = {"drift": je.Wander(stats.norm(0, 1), sd=0.3, every=4)}
    fit = je.particle_filter(model(), target(), wandering, params={"season": 0.9})
    new, conditioned = fit.check(model()).values.iloc[-1], fit.fitted.iloc[-1]
    assert new["upper"] - new["lower"] > 2 * (conditioned["upper"] - conditioned["lower"])


def test_long_runs_of_one_sign_are_not_met_though_the_total_and_the_band_are_right():
    time, noise = np.arange(1, 61), np.random.default_rng(1).normal(0, 4, 60)
    seen = je.Target("x_flow", 100 + 12 * np.sin(time / 5) + noise, sd="sd")
    toy = Toy(lambda p, time, noise: {"x_flow": p.level + p.swing * np.sin(time / 5)}, level=1.0, swing=0.0)
    priors = {"level": (50, 150), "sd": (1, 9.9)}
    wrong, true = (je.posterior(toy, seen, priors | more, budget=8000) for more in ({}, {"swing": (0, 20)}))
    assert wrong.targets["in_band"].item() > 0.85 and abs(wrong.targets["pct_diff"].item()) < 1
    assert wrong.missed == ("x_flow",) and "runs of one sign" in repr(wrong) and true.missed == ()
    assert stats.kstest(true.residuals["residual"], "norm").pvalue > P_VALUE
    assert len(wrong.plot_residuals().axes[0].collections[-1].get_offsets()) == 60


@pytest.mark.long
def test_a_true_model_seldom_fails():
    """Data from the prior fail at most 2% of the time, however correlated their values."""
    rng, joint = np.random.default_rng(2), linear.COVARIANCE + linear.DESIGN @ linear.DESIGN.T
    data = [0 * linear.SEEN + x for x in rng.multivariate_normal(np.zeros(len(joint)), joint, 100)]
    failures = sum(not je.check_priors(model(), target(seen=x), PRIORS, seed=k).passed for k, x in enumerate(data))
    assert stats.binomtest(failures, 100, 0.02, "greater").pvalue > P_VALUE


def test_a_survey_is_drawn_as_a_share_and_pairs_show_the_prior():
    survey = je.Target("x_num", {3: 10, 9: 45}, observation="binomial", population=50)
    fit = je.posterior(Toy(lambda p, time, noise: {"x_num": p.a * time, "num": 100}, a=1.0), survey, {"a": (0, 11)})
    (ax,) = fit.plot().axes
    assert ax.lines[-1].get_ydata().tolist() == [0.2, 0.9] and "share" in ax.get_ylabel() and ax.get_xlabel()
    x, share = fit.plot_pairs().axes[0].lines[0].get_data()
    assert share == pytest.approx((x[1] - x[0]) / 11)
