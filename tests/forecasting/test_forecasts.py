"""Nowcasts, quantiles, files for hubs, scores and backtests, on made-up series."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxepi as je
from jaxepi.calibration.observation.future import next_periods
from jaxepi.calibration.observation.targets import data_of
from jaxepi.forecasting.scores import flat_baseline
from tests.laws import assert_binomial, assert_mean

WEEKS = pd.date_range("2030-01-05", periods=20, freq="7D")
TRUTH = pd.Series(1e4 * (1 + np.arange(20) % 5), WEEKS)


def published(shares=(0.25, 0.8), location="06"):
    """A release each Wednesday, whose last values are these shares of the truth, the newest first."""
    tables = []
    for count in range(3, len(WEEKS) + 1):
        values = TRUTH[:count] * np.pad(shares, (0, count - len(shares)), constant_values=1)[::-1]
        day = WEEKS[count - 1] + pd.Timedelta(days=4)
        tables.append(pd.DataFrame({"as_of": day, "date": WEEKS[:count], "value": values.to_numpy()}))
    return pd.concat(tables, ignore_index=True).assign(location=location, target="wk inc x")


def as_before(known, periods):
    weeks = pd.date_range(known["date"].max(), periods=periods + 1, freq="7D")[1:]
    return pd.DataFrame({"date": weeks}).merge(known[["value"]], how="cross")


def test_a_nowcast_undoes_a_steady_delay_whether_releases_are_whole_or_only_changes():
    whole = published()
    found = je.nowcast(whole, periods=2)
    np.testing.assert_allclose(found["value"], TRUTH, rtol=1e-3)
    assert found["reported"].tail(2).tolist() == [0.8 * TRUTH.iloc[-2], 0.25 * TRUTH.iloc[-1]]
    pd.testing.assert_frame_equal(je.nowcast(whole.drop_duplicates(["date", "value"]), periods=2), found)


def test_a_nowcast_s_spread_is_that_of_past_revisions_and_its_prior_stands_in_for_them():
    rises = np.random.default_rng(0).normal(0.2, 0.1, len(WEEKS))
    first = pd.DataFrame({"as_of": WEEKS, "date": WEEKS, "value": (TRUTH.to_numpy() + 1) / np.exp(rises) - 1})
    final = pd.DataFrame({"as_of": WEEKS[1:], "date": WEEKS[:-1], "value": TRUTH.to_numpy()[:-1]})
    last, seen = je.nowcast(pd.concat([first, final]), periods=1, dispersion=50).iloc[-1], rises[-11:-1]
    ends = last["reported"] * np.exp(stats.norm(seen.mean(), seen.std()).ppf([0.025, 0.5, 0.975]))
    assert last[["lower", "value", "upper"]].tolist() == pytest.approx(ends)
    assert 1 / last["dispersion"] == pytest.approx(1 / 50 + seen.var())
    assert (je.nowcast(TRUTH, periods=1, prior=[0.1])["value"] / TRUTH.to_numpy()).tolist()[-2:] == pytest.approx(
        [1, 1.1]
    )
    with pytest.warns(UserWarning, match="Give prior="):
        assert je.nowcast(TRUTH)["value"].tolist() == TRUTH.tolist()


@pytest.mark.parametrize(
    ("setting", "values", "coming"),
    [
        ("fraction", [1, 1, 0.9, 0.5], 1),
        ("fraction", [0.4, 0.4, 0.2, 0.2], 0.2),
        ("fraction", [0.2, 0.2, 0.3, 0.4], 0.4),
        ("dispersion", [50, 50, 20, 30], 50),
        ("sd", [2, 2, 3, 5], 2),
    ],
)
def test_what_is_to_come_is_not_as_incomplete_as_the_last_values(setting, values, coming, notes):
    target = data_of(je.Target("x_flow", pd.DataFrame({"time": [1, 2, 3, 4], "value": 9, setting: values})))
    assert next_periods(target, 2).rows[setting].tolist() == [coming] * 2 and len(notes) == (setting == "fraction")
    assert next_periods(target, 1, fraction=0.7).rows["fraction"].tolist() == [0.7]


def test_the_score_is_the_weighted_sum_of_interval_scores():
    """By Bracher et al.'s definition. For the median 10 and the interval (6, 12), 15 scores (2.5 + 0.25 * 18) / 1.5."""
    table = pd.DataFrame({"date": WEEKS[5], "quantile": [0.25, 0.5, 0.75], "value": [6, 10, 12]})
    score = je.Forecast(table, pd.Series(15.0, WEEKS) - 2 * (WEEKS[5] > WEEKS)).score().iloc[0]
    assert score[["wis", "baseline_wis", "covered_50"]].tolist() == pytest.approx([7 / 1.5, 2, 0])
    assert score["relative_wis"] == pytest.approx(7 / 3) and "covered_95" not in score


def test_a_calibrated_forecast_covers_as_it_says_and_has_the_expected_score():
    """For a standard normal, the mean pinball loss at a quantile is the density there."""
    days, levels = pd.date_range("2000-01-01", periods=202), np.array([0.025, 0.25, 0.5, 0.75, 0.975])
    table = pd.DataFrame({"date": days[2:].repeat(5), "quantile": np.tile(levels, 200), "horizon": 0})
    observed = pd.Series(np.random.default_rng(1).normal(size=len(days)), days)
    scores = je.Forecast(table.assign(value=stats.norm.ppf(table["quantile"])), observed).score("date")
    assert_mean(scores["wis"], 2 * stats.norm.pdf(stats.norm.ppf(levels)).mean())
    assert_binomial(scores["covered_50"].sum(), 200, 0.5)
    assert_binomial(scores["covered_95"].sum(), 200, 0.95)


def test_the_baseline_is_a_random_walk_of_past_changes():
    """After two moves of 10 either way, a quarter of the walks are at each end. No count is negative."""
    known = pd.Series([5.0, 15, 5, 15], WEEKS[:4])
    found = flat_baseline(known, WEEKS[4:6], np.array([0.2, 0.3, 0.7, 0.8]))
    assert found.tolist() == [[5, 5, 25, 25], [0, 15, 15, 35]]


def test_a_backtest_shows_only_what_had_been_published_and_makes_up_for_a_late_release():
    releases, calls = pd.concat([published(), published(location="US")]), []
    releases = releases[releases["as_of"] != WEEKS[9] + pd.Timedelta(days=4)]

    def forecaster(known, periods):
        calls.append((*known["location"].unique(), known["as_of"].max() - pd.Timedelta(days=4), periods))
        return as_before(known, periods)

    found = je.backtest(forecaster, releases, [WEEKS[10], WEEKS[6], WEEKS[18]])
    expected = [(WEEKS[5], 4), (WEEKS[8], 5), (WEEKS[17], 4)]
    assert calls == [(location, *each) for location in ("06", "US") for each in expected]
    table = found.to_frame()
    assert ((table["date"] - table["reference_date"]).dt.days == 7 * table["horizon"]).all() and len(table) == 24 * 23
    assert found.score("horizon")["forecasts"].tolist() == [6, 6, 4, 4]
    assert found.score()["relative_wis"][0] == pytest.approx(stats.gmean(found.score("location")["relative_wis"]))
    figure = found.plot()
    figure.canvas.draw()
    assert [(ax.get_title(), len(ax.collections)) for ax in figure.axes] == [("06", 6), ("US", 6)]


def test_a_hub_gets_a_file_for_each_date_with_its_own_codes(tmp_path):
    hub = pd.concat([published(), published(location="US"), published(location="13")])
    hub = hub.rename(columns={"date": "target_end_date", "value": "observation"})
    releases = je.readers.releases(hub, location=["6", "us"])
    found = je.backtest(as_before, releases, WEEKS[8:10])
    files = found.to_hub(tmp_path, "team-model")
    assert [file.name for file in files] == ["2030-03-02-team-model.csv", "2030-03-09-team-model.csv"]
    header, first = files[0].read_text().splitlines()[:2]
    assert header == "reference_date,target,horizon,target_end_date,location,output_type,output_type_id,value"
    assert first == "2030-03-02,wk inc x,0,2030-03-02,06,quantile,0.01,3300"  # 0.32 of the way from 2,500 to 5,000
    written = pd.concat(pd.read_csv(file, dtype={"location": str}) for file in files)
    pd.testing.assert_frame_equal(je.Forecast(written, releases).to_frame(), found.to_frame())
    with pytest.raises(FileExistsError, match="overwrite"):
        found.to_hub(tmp_path, "team-model")


DRAWS = pd.DataFrame({"date": WEEKS[5:7].repeat(3), "value": [1.0, 2, 3] * 2})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: je.nowcast(pd.concat([published(), published(location="US")])), "one location"),
        (lambda: je.nowcast("time-series.csv"), "readers.releases"),
        (lambda: je.nowcast(TRUTH, prior=[0.1]), "each of the 3 periods"),
        (lambda: je.Forecast(DRAWS.assign(group=list("ababab"))), "more than one group"),
        (lambda: je.Forecast(DRAWS.rename(columns={"date": "time"})), "start_date"),
        (lambda: je.Forecast(DRAWS, reference_date="2030-02-07"), "is a Saturday.*2030-02-09"),
        (lambda: je.Forecast(DRAWS, TRUTH[:5]).score(), "nothing to score"),
        (lambda: je.Forecast(DRAWS, TRUTH, quantiles=[0.1, 0.5]).score(), "pairs of quantiles"),
        (lambda: je.Forecast(DRAWS).plot(level=0.85), "Unknown quantile"),
        (lambda: je.Forecast(DRAWS).to_hub("x", "../model"), "one hyphen"),
        (lambda: je.Forecast(DRAWS).to_hub("x", "a-b", target="t"), "Give location="),
        (lambda: je.Forecast(DRAWS).to_hub("x", "a-b", target="t", location=6), "must be text"),
        (lambda: je.backtest(lambda known, _: as_before(known, 2), TRUTH, WEEKS[5]), "nothing at horizon 2"),
        (lambda: je.backtest(as_before, TRUTH, WEEKS[5], horizons=[-1, 0]), "had been published"),
        (lambda: je.backtest(as_before, published(), WEEKS[1]), "no release by"),
    ],
)
def test_mistakes(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
