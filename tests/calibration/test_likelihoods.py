"""Log-normal observations, users' own densities, fitted delays, and settings that are fixed by name."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxepi as je
from jaxepi.calibration.fits.posterior import conditioned_by, sampled
from jaxepi.calibration.observation.distributions import OwnDensity
from jaxepi.calibration.observation.targets import data_of
from tests.calibration import linear
from tests.calibration.test_posterior import assert_law, level
from tests.calibration.test_targets import laid_out
from tests.calibration.toys import Toy, wave


def test_a_log_normal_has_the_run_as_its_median():
    loss = laid_out(je.Target("t_num", 26, at=20, observation="lognormal", sd=0.3))[1]
    assert loss == pytest.approx(-stats.lognorm(0.3, scale=20).logpdf(26))


def test_an_own_density_gives_the_exact_posterior_where_an_own_loss_says_that_it_does_not():
    toy, seen, prior = Toy(level, mean=0.0, spread=0.0), [2.9, 1.6, 2.4, 2.2], {"mean": stats.norm(0, 1)}
    fit = je.posterior(toy, je.Target("x_num", seen, log_density=normal), prior)
    assert_law(fit, "mean", sum(seen) / 5, 5**-0.5)
    assert fit.trace["temperature"].iloc[-1] == 1 and "approximate Bayesian" not in repr(fit)
    loss = je.Target("x_num", seen, loss=lambda observed, expected: -normal(observed, expected).sum())
    assert "approximate Bayesian" in repr(je.posterior(toy, loss, prior, budget=2000))


def normal(observed, expected):
    return stats.norm.logpdf(observed, expected)


def test_an_own_density_works_in_the_filter_with_its_own_parameters(tmp_path):
    def density(observed, expected, scale):
        return stats.norm.logpdf(observed, expected, scale)

    own, built_in = (
        je.particle_filter(linear.model(), linear.target(12, **options), {"scale": (0.3, 2)}, params=linear.TRUTH)
        for options in ({"log_density": density}, {"sd": "scale"})
    )
    pd.testing.assert_frame_equal(own.to_frame(), built_in.to_frame())
    assert own.forecast(linear.model(), 1, replicates=50)["value"].notna().all()
    own.save(tmp_path)
    assert je.simulate(linear.model(), given=je.load(tmp_path)).replicates == 1
    with pytest.raises(ValueError, match="log_density of your own, which is not saved"):
        je.load(tmp_path).forecast(linear.model())


@pytest.mark.parametrize(
    ("law", "observed"),
    [(stats.poisson, 3.0), (lambda mean: stats.t(3, mean, 0.05), 7.5), (lambda mean: stats.lognorm(0.8, 0, mean), 7.5)],
)
def test_replicates_of_an_own_density_have_its_law(law, observed):
    """The Dvoretzky-Kiefer-Wolfowitz bound: 10,000 draws stray 0.023 from their CDF with probability under 1e-4."""
    density = OwnDensity(
        "", lambda x, mean: getattr(law(mean), "logpmf" if law is stats.poisson else "logpdf")(x), np.array([observed])
    )
    draws, points = (
        density.draw(np.random.default_rng(1), np.full(10_000, 8.0)),
        law(8).ppf(np.linspace(0.02, 0.98, 25)),
    )
    assert np.abs((draws[:, None] <= points).mean(0) - law(8).cdf(points)).max() < 0.023


@pytest.mark.parametrize("step_days", [1, 3.5])
@pytest.mark.parametrize("output", ["t_flow", "t_num"])
def test_a_gamma_delay_is_the_mean_of_plain_delays(output, step_days):
    seen = pd.Series(1, pd.date_range("2024-01-07", periods=4, freq="7D"))

    def expected(**delay):
        return laid_out(je.Target(output, seen, period=7, **delay), start_date="2024-01-01", step_days=step_days)[0]

    plain = [expected(delay=x) for x in stats.gamma(4, scale=1.5).ppf((np.arange(40) + 0.5) / 40)]
    assert expected(delay=6, delay_sd=3) == pytest.approx(np.mean(plain, 0), rel=0.005)  # the error of 40 midpoints


def test_the_distribution_of_a_delay_is_recovered():
    toy = Toy(lambda p, time, noise: wave(p, time, 0 * noise), height=500.0, width=3.0)
    flow, law = 500 * np.exp(-0.5 * ((np.arange(1, 81) - 40) / 3) ** 2), stats.gamma(4, scale=2.5)
    seen = np.convolve(flow, np.diff(law.cdf(np.arange(81) - 0.5)))[:80]
    fit = je.calibrate(
        toy, je.Target("x_flow", seen, sd=1, delay="mean", delay_sd="sd"), {"mean": (1, 20), "sd": (1, 9)}, budget=80
    )
    assert fit.estimates["value"].tolist() == pytest.approx([10, 5], rel=0.005)


@pytest.mark.parametrize(
    "options",
    [{"delay": "lag", "delay_sd": 1.0}, {"delay": "lag"}, {"delay": [0.2, 0.3, 0.5], "background": "lag"}],
)
def test_the_filter_adds_up_to_the_loss_of_whole_runs(options):
    """It sees a few steps at a time, with a start and a delay that differ between its particles."""
    seen = linear.SEEN.iloc[10::3].set_axis(pd.date_range("2024-01-12", periods=11, freq="3D"))
    target = je.Target("level", seen, measure="prevalence", period=3, sd=2, **options)
    fit = je.particle_filter(linear.model(), target, {"lag": (0.5, 3)}, start_date=("2024-01-01", "2024-01-11"))
    sample = sampled(fit)[0]
    problem = conditioned_by(fit, linear.model()).observed([data_of(target)], sample.time, 1000)
    values = problem.of_draws(sample.values)
    whole = problem.loss(problem.expected(problem.curves(sample.series, 1), values), values)
    assert sample.loss == pytest.approx(whole[:, 0])


def test_a_named_fraction_can_be_fixed():
    toy, target = Toy(wave, height=5.0, width=10.0), je.Target("x_flow", 500, at=(1, 80), fraction="seen")
    named = je.calibrate(toy, target, {"height": (1, 99)}, params={"seen": 0.25}, budget=600)
    plain = je.calibrate(toy, je.Target("x_flow", 500, at=(1, 80), fraction=0.25), {"height": (1, 99)}, budget=600)
    assert named.params == plain.params
    for params, message in [
        ({"seen": -1}, "cannot be -1"),
        ({"sen": 1}, "Did you mean 'seen'"),
        ({}, "number in params"),
    ]:
        with pytest.raises(ValueError, match=message):
            je.calibrate(toy, target, {"height": (1, 99)}, params=params)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"observation": "lognormal", "sd": 1}, "not above 0"),
        ({"delay_sd": 2}, "delay_sd needs delay"),
        ({"log_density": normal, "sd": 1}, "sd has no meaning"),
        ({"log_density": normal, "observation": "normal"}, "replaces observation"),
        ({"log_density": lambda observed, expected, sd: 0}, "needs sd="),
        ({"log_density": lambda observed, expected: normal(observed, expected).sum()}, "Do not add them up"),
    ],
)
def test_what_is_no_likelihood_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        laid_out(je.Target("t_num", [0, 2], **options))
