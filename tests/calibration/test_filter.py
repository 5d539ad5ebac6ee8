"""The particle filter and conditioned runs, against the forward algorithm on a chain binomial.

Tolerances are four standard errors: from independent filters where there are several, and else from the effective size.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxepi as je
from jaxepi.calibration.fits.posterior import sampled
from jaxepi.calibration.samplers.adaptive import PosteriorSampler
from tests.calibration import chain
from tests.laws import Z, assert_mean

MODEL = chain.model()
GRID = np.linspace(0.02, 0.12, 201)


@pytest.fixture(scope="module")
def exact():
    """The posterior on the grid, the evidence, and the law of the final (susceptible, infectious)."""
    finals = np.array([chain.forward(p)[-1] for p in GRID])
    finals[[0, -1]] /= 2
    return finals.sum((1, 2)) / finals.sum(), finals.sum() / (len(GRID) - 1), finals.sum(0) / finals.sum()


@pytest.fixture(scope="module")
def fitted():
    return je.posterior(MODEL, chain.target(), {"p": (0.02, 0.12)}, budget=20_000, effective=1000)


def assert_near(values, weights, law, support, effective):
    mean = np.sum(law * support)
    sd = np.sqrt(np.sum(law * (support - mean) ** 2))
    found = np.average(values, weights=weights)
    assert abs(found - mean) < Z * sd / np.sqrt(effective)
    kurtosis = np.sum(law * (support - mean) ** 4) / sd**4
    spread = np.sqrt(np.average((values - found) ** 2, weights=weights))
    assert abs(spread / sd - 1) < Z * np.sqrt((kurtosis - 1) / 4 / effective)


def test_the_likelihood_is_unbiased_and_the_filtered_states_are_exact():
    laws = chain.forward(0.04)
    with warnings.catch_warnings(action="ignore"):  # so few particles sometimes collapse
        few = [je.particle_filter(MODEL, chain.target(), particles=16, seed=seed) for seed in range(60)]
    assert_mean([np.exp(each.log_likelihood) for each in few], laws[-1].sum())
    many = [je.particle_filter(MODEL, chain.target(), particles=1000, seed=seed) for seed in range(20)]
    assert_mean([np.exp(each.log_likelihood) for each in many], laws[-1].sum())
    means = np.array([each.filtered.query("output == 'i_num'")["mean"] for each in many])
    for step in (2, 4, 7, 10):
        assert_mean(means[:, step - 1], (laws[step - 1] * chain.I).sum() / laws[step - 1].sum())
    smoothed = [each.smoothed.query("output == 's_num'")["mean"].iloc[-1] for each in many]
    assert_mean(smoothed, (laws[-1] * chain.S).sum() / laws[-1].sum())


@pytest.mark.parametrize("method", ["importance", "filter"])
def test_the_posterior_and_the_conditioned_final_size_are_exact(method, exact, monkeypatch):
    monkeypatch.setattr(PosteriorSampler, "_filters", lambda self, state, left: method == "filter")
    fitted = je.posterior(MODEL, chain.target(), {"p": (0.02, 0.12)}, budget=20_000, effective=2000)
    last, draws = fitted.trace.iloc[-1], fitted.to_frame()
    assert (last["method"], last["temperature"]) == (method, 1)
    assert_near(draws["p"], draws["weight"], exact[0], GRID, last["effective"])
    assert abs(fitted.log_likelihood - np.log(exact[1])) < Z / np.sqrt(last["effective"])
    runs = je.simulate(MODEL, given=fitted, replicates=4000)
    assert_near(runs["s_num"][0, :, -1], None, exact[2], chain.S, 1 / (1 / 4000 + 1 / last["effective"]))
    assert (chain.SIZE - runs["s_num"][0, :, -1]).min() > 8


def test_scenarios_branch_from_the_conditioned_runs_in_the_past_or_the_future(fitted):
    scenarios = {"as it was": {}, "early": {"p": {4: 0.0}}, "late": {"p": {12: 1.0}}}
    runs = je.simulate(MODEL, given=fitted, replicates=200, steps=15, scenarios=scenarios)
    was, early, late = runs["si_flow"]
    assert (early[:, :3] == was[:, :3]).all() and not early[:, 3:].any()
    assert (late[:, :11] == was[:, :11]).all() and (late[:, 11] >= was[:, 11]).all() and late.sum() > was.sum()
    assert set(runs.draws["p"]) <= set(fitted.draws["p"])
    fewer = je.simulate(MODEL, given=fitted, replicates=20, steps=15, batch_size=4)
    np.testing.assert_array_equal(fewer["si_flow"][0], was[:20])


def test_a_saved_posterior_gives_the_same_runs(fitted, tmp_path, notes):
    fitted.save(tmp_path / "posterior")
    loaded = je.load(tmp_path / "posterior")
    assert repr(loaded) == repr(fitted) and loaded.log_likelihood == fitted.log_likelihood
    first, second = (je.simulate(MODEL, given=each, replicates=50, steps=14) for each in (fitted, loaded))
    pd.testing.assert_frame_equal(first.to_frame(), second.to_frame())
    pd.testing.assert_frame_equal(fitted.forecast(MODEL, 2, replicates=9), loaded.forecast(MODEL, 2, replicates=9))
    assert not [text for text in notes if "does not repeat" in text]


def test_runs_that_cannot_be_repeated_are_found_again(fitted, exact, tmp_path, notes):
    """A process of another name has other random numbers, as another version or processor may."""
    (process,) = MODEL.processes

    def renamed(sim):
        return process(sim)

    runs = je.simulate(MODEL.replace(processes=[renamed]), given=fitted, replicates=2000)
    assert [text for text in notes if "does not repeat" in text]
    assert_near(runs["s_num"][0, :, -1], None, exact[2], chain.S, 100)  # there are 100 draws of the parameter


@pytest.mark.parametrize("saved", [False, True])
def test_new_and_revised_data_update_a_filter(saved, tmp_path):
    found, early = [], [*chain.CASES[:5], 3]
    for seed in range(12):
        first = je.particle_filter(MODEL, chain.target(early), particles=500, seed=seed)
        if saved:
            first.save(tmp_path / str(seed))
            first = je.load(tmp_path / str(seed))
        found.append(je.particle_filter(MODEL, chain.target(), particles=500, start=first))
    assert_mean([np.exp(each.log_likelihood) for each in found], chain.forward(0.04)[-1].sum())
    assert found[0].trace["time"].tolist() == list(range(1, 11))
    assert len(found[0].filtered) == len(found[0].smoothed)


def test_a_new_target_carries_the_runs_on(notes):
    first = je.particle_filter(MODEL, chain.target(chain.CASES[:5]), particles=500)
    later = je.particle_filter(MODEL, [chain.target(), je.Target("i_num", 3, at=8)], particles=500, start=first)
    assert not [text for text in notes if "from step 1" in text]
    pd.testing.assert_frame_equal(later.trace[:5], first.trace)


def test_a_posterior_is_updated_and_extended(exact):
    priors, options = {"p": (0.02, 0.12)}, {"budget": 6000, "effective": 300}
    early = je.posterior(MODEL, chain.target(chain.CASES[:7]), priors, **options)
    updated = je.posterior(MODEL, chain.target(), priors, start=early, **options)
    extended = je.posterior(MODEL, chain.target(), priors, start=updated, **options)
    assert extended.trace["effective"].iloc[-1] > 1.5 * 300 and extended.runs > updated.runs > early.runs
    with pytest.raises(ValueError, match="differs in its 'parameters'"):
        je.posterior(MODEL, chain.target(), {"p": (0.01, 0.09)}, start=early)
    for each in (updated, extended):
        draws = each.to_frame()
        assert_near(draws["p"], draws["weight"], exact[0], GRID, each.trace["effective"].iloc[-1])


def gauge():
    """A model whose one output is its parameter."""
    return je.Model(
        je.Population(size=2),
        states=["s"],
        processes=[],
        parameters={"x": 0.0},
        outputs={"level": lambda sim: sim.params.x},
    )


def test_a_wandering_parameter_against_the_kalman_filter():
    model = gauge()
    seen = np.array([0.5, 1.1, 0.7, 1.9, 2.4, 2.0])
    target = je.Target("level", pd.Series(seen, 2 * np.arange(1, 7)), measure="prevalence", sd=0.5)
    wander = {"x": je.Wander(stats.norm(0, 1), sd=0.4, every=2)}
    found = [je.particle_filter(model, target, wander, particles=1000, seed=seed) for seed in range(12)]
    prior = 1 + 0.4**2 * np.minimum.outer(np.arange(8), np.arange(8))
    joint = prior[:6, :6] + 0.25 * np.eye(6)
    assert_mean([np.exp(each.log_likelihood) for each in found], stats.multivariate_normal(cov=joint).pdf(seen))
    gain = prior[:, :6] @ np.linalg.inv(joint)
    assert_mean([each.smoothed.query("output == 'x' and time == 6")["mean"].item() for each in found], gain[2] @ seen)
    variance = (prior - gain @ prior[:6])[7, 7]
    ahead = [each.forecast(model, 2, replicates=300, seed=k).query("time == 16") for k, each in enumerate(found)]
    assert_mean([each["value"].mean() for each in ahead], gain[7] @ seen)
    assert_mean([each["value"].var() for each in ahead], variance + 0.25)
    runs = [
        je.simulate(model, given=each, steps=16, replicates=300, seed=k)["level"][0] for k, each in enumerate(found)
    ]
    assert_mean([each[:, 15].var(ddof=1) for each in runs], variance)
    assert_mean([each[:, 5].mean() for each in runs], gain[2] @ seen)


@pytest.mark.long
def test_networks_are_resampled_whole_even_as_their_buffers_grow():
    layer = je.fit_network(je.Population(size=100), "edges", [60], 20)
    model = je.models.sir(layer, inf_prob=0.2, rec_rate=0.05, infected=5)
    processes = [lambda sim: sim.add(sim.poisson(6)), *model.processes]
    model = model.replace(processes=processes, outputs={"ends": lambda sim: sim.sum(sim.degree())})
    found = je.particle_filter(model, je.Target("i_num", {8: 12, 16: 15, 24: 20}), particles=100)
    sample = sampled(found)[0]
    runs = je.simulate(model, given=found, steps=24, replicates=40, note_drift=False)
    known = {tuple(each) for each in np.hstack([sample.series["ends"], sample.series["i_num"]])}
    assert all(tuple(each) in known for each in np.hstack([runs["ends"][0], runs["i_num"][0]]))


def test_collapse_is_warned_of():
    with pytest.warns(UserWarning, match="collapsed at step 4"):
        found = je.particle_filter(MODEL, je.Target("si_flow", [0, 1, 2, 25], sd=0.3), particles=100)
    assert "collapsed" in repr(found)


def test_a_posterior_converts_to_arviz_and_every_plot_takes_axes(fitted):
    data = fitted.to_arviz(2000)
    assert data.posterior["p"].shape == (1, 2000)
    assert float(data.posterior["p"].median()) == pytest.approx(fitted.estimates.loc["p", "median"], rel=0.01)
    filtered = je.particle_filter(MODEL, chain.target(), particles=200)
    figure, axes = plt.subplots(2, 2)
    for ax, draw in zip(
        axes.flat, (fitted.plot, fitted.plot_trace, fitted.plot_pairs, filtered.plot_trace), strict=True
    ):
        assert draw(ax=ax) is figure
    assert len(figure.axes) == 5


@pytest.mark.parametrize(("high", "noted"), [(1.5, True), (4, False)])
def test_a_walk_that_its_bound_holds_back_is_noted(high, noted):
    model = gauge()
    target = je.Target("level", {2: 1.0, 4: 1.5, 6: 2.0}, measure="prevalence", sd=0.2)
    found = je.particle_filter(model, target, {"x": je.Wander((-1, high), sd=0.4, every=2)}, particles=500)
    assert any(f"x sits at its bound of {high}" in note for note in found.notes) == noted


def test_what_cannot_be_done_is_refused(fitted):
    wander = {"p": je.Wander((0.02, 0.1), 0.1)}
    for call, message in [
        (lambda: je.calibrate(MODEL, chain.target(), wander), "no best value"),
        (lambda: je.Wander((0, 1), 0), "sd must be"),
        (lambda: je.simulate(MODEL, given=fitted, draws=fitted.draws), "leave out draws"),
        (lambda: je.simulate(MODEL, given=fitted.draws), "result of posterior"),
        (lambda: fitted.filtered, "Only particle_filter"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            call()


@pytest.mark.long
@pytest.mark.optimised
def test_conditioned_runs_pass_through_a_rising_series_that_fresh_runs_miss():
    """A made-up series whose last value is 5.7. A 90% band for it is 1.3 wide from observation alone."""
    layer = je.fit_network(je.Population(size=1000), "edges", [2000], 1)
    model = je.models.sir(layer, inf_prob=0.08, rec_rate=0.25, infected=3)
    seen = pd.Series([1.1, 1.3, 1.6, 2.1, 2.9, 4.1, 5.7], pd.date_range("2017-12-16", periods=7, freq="7D"))
    target = je.Target("si_flow", seen, period="mmwr", per=100, fraction="share", background=1, sd=0.4)
    priors = {"inf_prob": (0.06, 0.15), "share": (0.1, 0.9)}
    found = je.posterior(model, target, priors, start_date=("2017-11-20", "2017-12-15"), budget=6000, seed=1)
    last = found.fitted.iloc[-1]
    assert (
        found.trace["temperature"].iloc[-1] == 1 and 5.7 - 4 * 0.4 < last["lower"] < 5.7 < last["upper"] < 5.7 + 4 * 0.4
    )

    def early_peaks(**options):
        weeks = je.simulate(model, replicates=200, steps="2018-04-01", **options).weekly("si_flow")
        return (weeks["date"][weeks.groupby("sim")["si_flow"].idxmax()] < "2018-01-08").mean()

    assert early_peaks(given=found) == 0 < early_peaks(draws=found.draws, start_date="2017-12-05")
