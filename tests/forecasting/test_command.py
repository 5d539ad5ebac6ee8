"""`jaxepi forecast`, on a made-up season whose last week is always reported a fifth too low."""

import numpy as np
import pandas as pd
import pytest

import jaxepi as je
from jaxepi import cli
from jaxepi.reports import forecast_hub, forecast_rsv

WEEKS = pd.date_range("2029-09-01", "2031-03-29", freq="7D")
TRUTH = pd.Series(
    10 + sum(500 * np.exp(-0.5 * ((np.arange(len(WEEKS)) - peak) / 6) ** 2) for peak in (19, 71)), WEEKS
).round()
SMALL = {"seed": 1, "size": 4000, "particles": 300}


@pytest.fixture(scope="module")
def releases():
    tables = []
    for day in pd.date_range("2030-10-02", "2031-03-26", freq="7D"):
        known = TRUTH[:day].copy()
        known.iloc[-1] = round(0.8 * known.iloc[-1])
        tables.append(pd.DataFrame({"target_end_date": known.index, "as_of": day, "observation": known.to_numpy()}))
    return pd.concat(tables).assign(location="06", target=forecast_rsv.TARGET)


@pytest.mark.long
@pytest.mark.optimised
def test_forecasts_follow_the_season(releases):
    forecaster = forecast_hub.Forecaster(forecast_rsv, **SMALL)
    table = je.backtest(forecaster, je.readers.releases(releases), ["2030-12-14", "2031-02-15"]).to_frame()
    wide = table.pivot(index=["reference_date", "horizon", "date"], columns="quantile", values="value")
    assert wide.shape == (2 * 4, 23) and (np.diff(wide) >= 0).all()
    truth = TRUTH[wide.index.get_level_values("date")].to_numpy()
    assert ((wide[0.01] < truth) & (truth < wide[0.99])).all() and (wide[0.75] < 2 * wide[0.25]).all()
    assert np.sign(np.diff(wide[0.5].to_numpy().reshape(2, 4)[:, [0, 3]])).ravel().tolist() == [1, -1]


@pytest.mark.long
@pytest.mark.optimised
def test_the_command_reads_one_release_and_writes_the_hub_s_codes_and_files(tmp_path, capsys):
    """The layout is that of FluSight's target-hospital-admissions.csv, after a spreadsheet has dropped a zero."""
    rows = pd.DataFrame({"date": WEEKS, "location_name": "A place", "value": TRUTH.to_numpy(), "weekly_rate": 0.5})
    pd.concat([rows.assign(location=code) for code in ("6", "13", "US")]).to_csv(tmp_path / "data.csv", index=False)
    options = ["--data", tmp_path / "data.csv", "--location", "06", "--location", "us", "--out", tmp_path / "out"]
    assert cli.main(["forecast", "flu", "--reference-date", "2030-11-30", *map(str, options)]) == 0
    table = pd.read_csv(tmp_path / "out" / "2030-11-30-jaxepi-flu.csv", dtype={"location": str})
    assert table.equals(pd.read_csv(tmp_path / "out" / "forecast.csv", dtype={"location": str}))
    assert table["location"].value_counts().to_dict() == {"06": 92, "US": 92} and table["value"].dtype.kind == "i"
    assert set(table["target"]) == {"wk inc flu hosp"} and "relative_wis" in capsys.readouterr().out
    above = table["value"] > TRUTH[table["target_end_date"]].to_numpy()
    assert above[table["output_type_id"] == 0.99].all() and not above[table["output_type_id"] == 0.01].any()


@pytest.mark.parametrize(
    ("location", "date", "message"),
    [
        ("06", "2030-12-13", "is a Saturday.*2030-12-14"),
        ("07", "2030-12-14", "Unknown location '07'"),
        ("06", "2030-09-28", "no release by 2030-09-28"),
        ("06", "2031-09-27", "needs 5 of the 12 weeks"),
    ],
)
def test_what_cannot_be_forecast_is_refused_at_once(releases, location, date, message, tmp_path, capsys):
    releases.to_parquet(data := tmp_path / "series.parquet")
    options = ["--data", str(data), "--location", location, "--reference-date", date, "--out", str(tmp_path / "out")]
    assert cli.main(["forecast", "rsv", *options]) == 2
    assert pd.Series(capsys.readouterr().err).str.contains(message).all()
