"""The two ready-made calibrations, at a small size."""

import numpy as np
import pandas as pd
import pytest

import jaxepi as je
from jaxepi.reports import calibration_rsv, calibration_school
from jaxepi.reports.calibration_shares import drawn_shares

WEEKS = pd.date_range("2030-10-05", periods=30, freq="7D")
PEAKS = {"0-<1 year": 90, "1-4 years": 20, "5-17 years": 2, "18-49 years": 1, "50-64 years": 3, "≥65 years": 8}


@pytest.fixture
def export(tmp_path):
    """A made-up season in RSV-NET's layout, which peaks in week 12 and lacks one week at ages 50-64."""
    wave = np.exp(-0.5 * ((np.arange(30) - 12) / 4.5) ** 2)
    table = pd.concat(
        pd.DataFrame({"Week ending date": WEEKS, "Age Category": ages, "Rate": (peak * wave).round(2)})
        for ages, peak in PEAKS.items()
    ).assign(State="RSV-NET", Season="2030-31", Sex="All", Race="All", Type="Crude Rate")
    gap = (table["Age Category"] == "50-64 years") & (table["Week ending date"] == WEEKS[3])
    table[~gap].to_csv(tmp_path / "rsvnet.csv", index=False)
    return tmp_path / "rsvnet.csv"


def test_the_adult_group_is_a_weighted_mean_and_a_gap_stays_a_gap(export):
    rates = calibration_rsv.weekly_rates(export, "2030-31").set_index(["date", "group"])["value"]
    expected = {"infant": 90, "young": 20, "school": 2, "adult": 0.69 * 1 + 0.31 * 3, "elderly": 8}
    assert rates[WEEKS[12]].to_dict() == pytest.approx(expected)
    assert rates[rates.isna()].index.tolist() == [(WEEKS[3], "adult")]


def test_a_season_without_one_of_the_groups_is_refused(export, tmp_path):
    table = pd.read_csv(export)
    table.assign(Rate=table["Rate"].mask(table["Age Category"] == "1-4 years", 0)).to_csv(export, index=False)
    with pytest.raises(ValueError, match="no admissions at ages 1-4"):
        calibration_rsv.run(data=export, season="2030-31", out=tmp_path / "fit", seed=1)


@pytest.mark.long
@pytest.mark.optimised
def test_the_rsv_fit_writes_its_tables_and_comes_near_the_season(export, tmp_path, capsys):
    out = tmp_path / "fit"
    calibration_rsv.run(data=export, season="2030-31", out=out, seed=1, budget=3000, size=1500)
    fit = pd.read_csv(out / "fit.csv", parse_dates=["date"])
    assert list(fit) == ["group", "date", "observed", "fitted", "lower", "upper"] and len(fit) == 5 * 30 - 1
    adults = fit.query("group == 'adult'").set_index("date")
    high = adults[adults["observed"] > adults["observed"].max() / 4]
    assert (
        len(high) == 15 and high["observed"].between(high["lower"], high["upper"]).sum() >= 10
    )  # as Binomial(15, 0.9) is, 998 times in 1,000
    assert (high["upper"] < 2 * high["observed"]).all()
    assert abs(adults["fitted"].idxmax() - WEEKS[12]).days <= 14
    assert (adults["fitted"] - adults["observed"]).abs().sum() < 0.15 * adults["observed"].sum()

    parameters = pd.read_csv(out / "parameters.csv", index_col="parameter")
    assert {"inf_prob_community", "background", "hosp_risk_infant", "hosp_risk_adult"} < set(parameters.index)
    assert parameters.notna().all(axis=None) and "inf_prob_community" in set(
        je.load(out / "posterior").smoothed["output"]
    )
    scenarios = pd.read_csv(out / "scenarios.csv", index_col="scenario")
    assert list(scenarios.index) == ["elderly_vax", "infant_proph", "both", "npi"]
    assert scenarios["averted"]["both"] > 0
    assert {file.stem for file in out.glob("*.png")} == {"fit", "trace", "pairs", "scenarios"}
    assert "What the model cannot capture" in capsys.readouterr().out


def test_the_shares_of_groups_have_intervals_that_cover():
    """With normal errors around a constant, 90% prediction intervals hold at least a binomial 90% of new weeks."""
    rng, total = np.random.default_rng(1), 5 + 100 * np.exp(-0.5 * ((np.arange(30) - 12) / 4.5) ** 2)
    seen, new = 0.3 + 0.2 / np.sqrt(total) * rng.standard_normal((2, 30))
    rates = pd.DataFrame({"a": seen * total, "b": (1 - seen) * total}, WEEKS)
    shares, replicates = drawn_shares(rates, 2000, rng)
    lower, upper = np.quantile(replicates[..., 0], [0.05, 0.95], axis=0)
    assert ((lower < new) & (new < upper)).sum() >= 20  # as Binomial(30, 0.9) is, 9,999 times in 10,000
    assert (np.abs(shares[..., 0].mean(0) - 0.3) < 4 * shares[..., 0].std(0)).all() and (upper - lower)[12] < 0.15


def test_the_real_season_has_the_published_totals(real_data):
    """The file's weekly rates are rounded to 0.1, so their sums are up to 2.5% from the totals that CDC gives."""
    rates = calibration_rsv.weekly_rates(real_data / "rsvnet_20251224_network.csv", "2023-24")
    published = {"infant": 1413.5, "young": 300.1, "school": 16, "adult": 0.69 * 8.7 + 0.31 * 32.4, "elderly": 107.9}
    assert rates.groupby("group")["value"].sum().to_dict() == pytest.approx(published, rel=0.03)


@pytest.mark.optimised
@pytest.mark.long
def test_the_school_fit_follows_the_outbreak(tmp_path):
    calibration_school.run(out=tmp_path, seed=1, budget=1500)
    fit = pd.read_csv(tmp_path / "fit.csv", index_col="date")
    assert fit["fitted"].idxmax() in ("1978-01-27", "1978-01-28")
    assert fit["observed"].between(fit["lower"], fit["upper"]).sum() >= 10  # Binomial(14, 0.9) is, 99 times in 100
    assert je.load(tmp_path / "calibration").missed == ()


def test_the_school_counts_are_those_of_the_published_file(real_data):
    published = pd.read_csv(real_data / "influenza_england_1978_school.csv", index_col="date", parse_dates=True)
    assert calibration_school.IN_BED.to_dict() == published["in_bed"].to_dict()
