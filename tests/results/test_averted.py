import numpy as np
import pytest
from scipy import stats

from tests.results.made_up import results_of


@pytest.fixture(scope="module")
def series():
    rng = np.random.default_rng(3)
    none = rng.poisson(rng.gamma(4, 2, (200, 1)), (200, 5))
    cases = np.stack([none, rng.binomial(none, 0.8)])
    return {"si_flow": cases, "ever": cases.cumsum(axis=2), "dose_flow": rng.poisson([[[1]], [[9]]], (2, 200, 5))}


@pytest.fixture(scope="module")
def runs(series):
    return results_of(series, scenarios=["none", "vax"])


def test_interval_of_the_mean_is_the_paired_t_interval(series, runs):
    none, vax = series["si_flow"].sum(axis=2)
    row = runs.averted("si_flow", level=0.9, doses={"vax": 50}).iloc[0]
    interval = np.array(stats.ttest_rel(none, vax).confidence_interval(0.9))
    assert row["scenario"] == "vax"
    assert [row["baseline"], row["outcome"]] == pytest.approx([none.mean(), vax.mean()])
    assert [row["averted_lower"], row["averted_upper"]] == pytest.approx(interval)
    assert [row["per_dose_lower"], row["per_dose_upper"]] == pytest.approx(interval / 50)
    assert row["percent"] == pytest.approx(100 * (1 - vax.sum() / none.sum()))


def test_flows_are_summed_and_other_outputs_taken_at_the_end(series, runs):
    assert runs.averted("si_flow").equals(runs.averted("ever"))
    last = series["si_flow"][:, :, -1].mean(axis=1)
    assert runs.averted("si_flow", measure="final")["averted"][0] == pytest.approx(last[0] - last[1])
    assert runs.averted("ever", baseline="vax")["averted"][0] == -runs.averted("ever")["averted"][0]


def test_doses_are_those_beyond_the_baselines(series, runs):
    given = series["dose_flow"].sum(axis=2).mean(axis=1)
    row = runs.averted("si_flow", doses="dose_flow").iloc[0]
    assert row["per_dose"] == pytest.approx(row["averted"] / (given[1] - given[0]))
    assert np.isnan(runs.averted("si_flow", doses={})["per_dose"][0])


def test_since_leaves_out_earlier_steps_and_the_tables_say_so(series, runs):
    (none, vax), doses = (series[name][:, :, 2:].sum(axis=2).mean(axis=1) for name in ("si_flow", "dose_flow"))
    table = runs.averted("si_flow", since=3, doses="dose_flow")
    assert table["percent"][0] == pytest.approx(100 * (1 - vax / none))
    assert table["per_dose"][0] == pytest.approx((none - vax) / (doses[1] - doses[0]))
    assert table[["since", "until"]].values.tolist() == [[3, 5]] and runs.averted("si_flow")["since"][0] == 1
    assert runs.averted("ever", since=3, measure="change").equals(runs.averted("si_flow", since=3))
    assert (runs.totals().attrs["period"], runs.totals(since=3).attrs["period"]) == ("steps 1 to 5", "steps 3 to 5")


def test_a_date_is_counted_from_each_replicate_s_own_start():
    ones = np.ones((2, 3, 10))
    runs = results_of({"x_flow": ones * [[[1]], [[2]]]}, starts=["2024-01-01", "2024-01-03", "2024-01-07"])
    totals = runs.totals(since="2024-01-05")
    assert totals["x_flow"].tolist() == [6, 8, 10, 12, 16, 20] and str(totals["since"][0].date()) == "2024-01-05"
    found = runs.cost_effectiveness("x_flow", "x_flow", since="2024-01-05", discount=0.25, steps_per_year=1)
    assert found.to_frame()["cost"][:2].tolist() == pytest.approx([(1 - 0.8**n) / 0.2 for n in (6, 8)])
    for date in ("2023-12-31", "2024-01-11"):
        with pytest.raises(ValueError, match="outside these results"):
            runs.totals(since=date)


def test_spread_over_replicates(series, runs):
    none, vax = series["si_flow"].sum(axis=2)
    row = runs.averted("si_flow", interval="replicates", level=0.8).iloc[0]
    assert [row["averted_lower"], row["averted_upper"]] == pytest.approx(np.quantile(none - vax, [0.1, 0.9]))
    assert [row["percent_lower"], row["percent_upper"]] == pytest.approx(
        np.quantile(100 - 100 * vax / none, [0.1, 0.9])
    )


def test_interval_of_the_percentage_covers_the_truth():
    """Binomial thinning averts 20% exactly. Coverage over 600 studies is binomial: allow 4 standard errors."""
    rng = np.random.default_rng(4)
    covered = 0
    for _ in range(600):
        none = rng.poisson(rng.gamma(4, 10, (150, 1)))
        row = results_of({"x": [none, rng.binomial(none, 0.8)]}).averted("x", level=0.9).iloc[0]
        covered += row["percent_lower"] < 20 < row["percent_upper"]
    assert abs(covered / 600 - 0.9) < 4 * np.sqrt(0.9 * 0.1 / 600)


def test_an_output_derived_from_a_flow_is_not_guessed_at(runs):
    derived = runs.assign(admitted=lambda r: 0.5 * r["si_flow"], half=lambda r: 0.5 * r["ever"])
    with pytest.raises(ValueError, match="measure='total'"):
        derived.averted("admitted")
    assert derived.averted("admitted", measure="total").equals(derived.averted("half"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"baseline": "non"}, "Did you mean 'none'"),
        ({"doses": {"vaxx": 1}}, "Did you mean 'vax'"),
        ({"doses": {"vax": -1}}, "from 0 up"),
        ({"doses": 5}, "mapping from scenarios"),
        ({"since": 6}, "from 1 to 5"),
        ({"since": "2024-01-03"}, "start_date"),
        ({"since": 3, "measure": "final"}, "no bearing"),
        ({"level": 95}, "between 0 and 1"),
        ({"interval": "replicate"}, "Did you mean 'replicates'"),
    ],
)
def test_mistakes(runs, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        runs.averted("si_flow", **options)
