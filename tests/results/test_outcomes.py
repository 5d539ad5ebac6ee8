"""Tables and figures of outcomes, what drives them, and the parameters that `assign` reads."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxepi as je
from tests.laws import assert_binomial
from tests.results.made_up import results_of

COUNTS = np.random.default_rng(0).poisson([[[9]], [[5]]], (2, 60, 14))
RUNS = results_of({"si_flow": COUNTS, "i_num": COUNTS + 1}, starts=["2024-01-07"])
MODEL = je.Model(
    je.Population(size=50),
    states=["s"],
    parameters={"rate": 0.5, "price": 1.0, "weights": [1.0, 2.0]},
    processes=[lambda sim: sim.record(hit_flow=sim.count(sim.chance(sim.params.rate)), now=sim.params.rate)],
    steps=8,
)


@pytest.mark.parametrize(("measure", "reduce"), [("total", np.sum), ("mean", np.mean), ("peak", np.max)])
def test_the_table_of_outcomes(measure, reduce):
    values = reduce(COUNTS[:, :, 3:], axis=2)
    table = RUNS.describe("si_flow", measure=measure, since="2024-01-10", level=0.8, above=values[0, 0])
    np.testing.assert_allclose(table[["lower", "median", "upper"]].T, np.quantile(values, [0.1, 0.5, 0.9], axis=1))
    np.testing.assert_allclose(table[["mean", "se"]].T, [values.mean(1), stats.sem(values, 1)])
    assert table["chance_above"].tolist() == (values > values[0, 0]).mean(1).tolist()
    assert table.attrs["period"] == "2024-01-10 to 2024-01-20 (steps 4 to 14)"


def test_a_histogram_has_every_replicate_and_the_chance_of_exceeding():
    ax = RUNS.plot_distribution("si_flow", above=120)
    for row, (patch, totals) in enumerate(zip(ax.patches, COUNTS.sum(2), strict=True)):
        heights, edges, _ = patch.get_data()
        counts = np.histogram(totals, edges)[0]
        assert counts.sum() == 60 and (heights + row) / (heights + row).sum() == pytest.approx(counts / 60)
    assert ax.texts[0].get_text() == f"{100 * (COUNTS[0].sum(1) > 120).mean():.3g}% above 120"


def test_summaries_and_running_statistics_have_the_same_distribution():
    columns, options = ["median", "lower", "upper", "mean"], {"replicates": 16, "seed": 1}
    expected = je.simulate(MODEL, **options).describe("hit_flow")[columns]
    for keep in ("replicates", "statistics"):
        runs = je.simulate(MODEL, summary=lambda r: {"hits": r["hit_flow"].sum()}, keep=keep, **options)
        pd.testing.assert_frame_equal(runs.describe()[columns], expected)
        assert runs.plot_distribution("hits").get_xlabel() == "hits"
        with pytest.raises(ValueError, match="no times"):
            runs.describe(since=3)


def test_a_time_plot_has_medians_nested_bands_data_and_marks():
    cases = pd.Series([60, 70], pd.to_datetime(["2024-01-13", "2024-01-20"]))
    options = {"centre": "median", "level": [0.9, 0.5], "marks": {"masks": 8, "closure": ("2024-01-15", "2024-01-18")}}
    ax = RUNS.plot("si_flow", period="mmwr", observed=cases, **options)
    weekly = COUNTS[0].reshape(60, 2, 7).sum(2)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), np.median(weekly, axis=0))
    for band, ends in zip(ax.collections, ([0.25, 0.75], [0.05, 0.95]), strict=False):
        assert set(band.get_paths()[0].vertices[:, 1].round(6)) == set(np.quantile(weekly, ends, 0).round(6).ravel())
    assert ax.lines[2].get_ydata().tolist() == [60, 70] and ax.lines[3].get_xdata()[0] == pd.Timestamp("2024-01-14")
    assert [text.get_text() for text in ax.texts] == ["masks", "closure"] and "per week" in ax.get_ylabel()
    assert "medians of 60 replicates; bands hold the middle 50% and 90%" in ax.figure.get_supxlabel()
    ax.figure.canvas.draw()
    with pytest.warns(UserWarning, match="give period="):
        RUNS.plot("si_flow", observed=cases)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"level": 0.5, "band": 0.5}, "older name"),
        ({"level": [50, 95]}, "from 0 to 1"),
        ({"observed": pd.Series([1.0])}, "which output"),
        ({"observed": {"r_num": pd.Series([1.0])}}, "plotted output"),
        ({"marks": {"closure": (9, 3)}}, "a first and a last"),
    ],
)
def test_mistakes_in_a_plot(options, message):
    with pytest.raises(ValueError, match=message):
        RUNS.plot(["si_flow", "i_num"], **options)


def test_partial_rank_correlations_are_those_of_the_residuals():
    a, b, c, noise = np.random.default_rng(1).normal(size=(4, 100))
    draws, outcome = {"a": a, "b": a + b, "c": c, "fixed": 0 * a}, np.exp(a - 3 * c + noise)
    runs = results_of({"x": np.stack([outcome, 0 * outcome])[..., None]}, draws=draws)
    table = runs.sensitivity("x", baseline="a").set_index("parameter")
    ranks = pd.DataFrame(draws | {"x": outcome}).rank()
    for name in "abc":
        others = ranks.drop(columns=[name, "x"]).to_numpy()
        left = ranks[[name, "x"]] - others @ np.linalg.lstsq(others, ranks[[name, "x"]])[0]
        assert table["correlation"][name] == pytest.approx(left.corr().iloc[0, 1])
    assert table.index.tolist() == ["c", "a", "b"] and runs.sensitivity("x")["correlation"][3:].isna().all()
    with pytest.raises(ValueError, match="draws="):
        RUNS.sensitivity("si_flow")


@pytest.mark.parametrize("streamed", [False, True])
def test_assign_sees_one_scenario_and_the_parameters_in_force(streamed, tmp_path, notes):
    scenarios, shapes = {"base": {}, "later": {"rate": {"2024-01-05": 0.1}}}, set()
    draws = {"rate": stats.uniform(), "price": stats.gamma(4), "weights": stats.norm()}
    options = {"out": tmp_path / "x", "batch_size": 4} if streamed else {}
    runs = je.simulate(MODEL, replicates=6, scenarios=scenarios, draws=draws, start_date="2024-01-01", **options)

    def cost(r):
        shapes.add(r["hit_flow"].shape)
        return r["price"] * r["hit_flow"]

    runs = runs.assign(cost=cost, seen=lambda r: r["rate"], second=lambda r: r["weights"][..., 1])
    np.testing.assert_allclose(runs["cost"], runs["hit_flow"] * runs.draws[["price"]].to_numpy())
    np.testing.assert_allclose(runs["seen"][..., 1:], runs["now"][..., 1:], rtol=1e-6)
    assert (runs["second"] == runs.draws[["weights_2"]].to_numpy()).all()
    assert shapes == ({(4, 8), (2, 8)} if streamed else {(6, 8)})
    runs.averted("hit_flow")
    assert "only `assign`" in " ".join(notes) and "until since='2024-01-05'" in notes[-1]


@pytest.mark.long
def test_draws_join_calibrated_runs_and_leave_them_as_they_were(tmp_path):
    target = je.Target("hit_flow", {3: 20, 4: 24, 5: 22})
    fit = je.particle_filter(MODEL, target, {"rate": je.Wander((0.1, 0.9), sd=0.05, every=2)}, particles=64)
    plain = je.simulate(MODEL, given=fit, replicates=200)
    je.simulate(MODEL, given=fit, replicates=200, draws={"price": stats.gamma(4)}).save(tmp_path / "x")
    priced = je.load(tmp_path / "x")
    assert (priced["hit_flow"] == plain["hit_flow"]).all() and priced.draws["rate"].equals(plain.draws["rate"])
    assert_binomial((priced.assign(p=lambda r: r["price"])["p"][0, :, 0] < 3).sum(), 200, stats.gamma(4).cdf(3))
    assert je.simulate(MODEL, given=fit, draws=pd.DataFrame({"price": [2, 3]})).draws["price"].tolist() == [2, 3]
    with pytest.raises(ValueError, match="given supplies 'rate'"):
        je.simulate(MODEL, given=fit, draws={"rate": stats.uniform()})
    with pytest.raises(ValueError, match="rate wanders"):
        priced.assign(x=lambda r: r["rate"])
