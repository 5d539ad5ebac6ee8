"""What a result shows, and that it is stored whole."""

import numpy as np
import pandas as pd
import pytest

import jaxepi as je
from tests.calibration.toys import Toy, wave


@pytest.fixture(scope="module")
def results():
    weeks = pd.date_range("2024-01-13", periods=10, freq="7D")
    counts = [0, 3, 12, 40, 85, 101, 88, np.nan, 14, 2]
    targets = [
        je.Target("x_flow", pd.Series(counts, weeks), period="mmwr", fraction="seen", name="cases"),
        je.Target("x_flow", {"a": 400, "b": 3000}, by="g", at=(1, 70), sd={"a": 20, "b": 500}, name="survey"),
    ]
    problem = Toy(wave, height=5.0, width=10.0), targets, {"height": (10, 200), "width": (4, 30), "seen": (0, 1)}
    start = ("2023-12-25", "2024-01-20")
    fit = je.calibrate(*problem, start_date=start, budget=1500, replicates=2)
    return {"calibration": fit, "posterior": je.posterior(*problem, start_date=start, budget=2000, near=fit)}


@pytest.fixture(params=["calibration", "posterior"])
def result(results, request):
    return results[request.param]


def test_the_tables_set_each_target_against_the_fit(result):
    targets = result.targets.set_index(["target", "group"])
    assert targets["observed"].to_dict() == {("cases", "all"): 345, ("survey", "a"): 400, ("survey", "b"): 3000}
    assert targets["met"].tolist() == [True, True, False]  # group b is always three times group a
    assert result.missed == ("survey",) and "Not reached: survey in b" in repr(result)
    cases = result.fitted.query("target == 'cases'")
    assert len(cases) == 9 and cases["fitted"].sum() == pytest.approx(targets["fitted"].iloc[0])
    assert (cases["lower"] <= cases["fitted"]).all() and (cases["fitted"] <= cases["upper"]).all()
    assert "start_date" in result._repr_html_()


def test_arviz_gets_the_start_as_dates_and_can_still_summarise(results):
    arviz = pytest.importorskip("arviz")
    data = results["posterior"].to_arviz(200)
    assert np.isin(data.posterior["start_date"], results["posterior"].to_frame()["start_date"]).all()
    mean = pd.Timestamp(arviz.summary(data, kind="stats").loc["start_days_since_1970", "mean"], unit="D")
    assert abs(mean - pd.Series(data.posterior["start_date"][0]).mean()) < pd.Timedelta(hours=1)
    assert arviz.plot_trace(data).shape == (4, 2)


def test_the_band_holds_ninety_per_cent_of_new_observations():
    """The model's noise and the observation's add to N(10, 5**2). A 5% quantile of 500 runs has an error of 0.4."""
    toy = Toy(lambda p, time, noise: {"x_num": 100 + p.mean + 4 * noise}, mean=0.0)
    row = je.calibrate(toy, je.Target("x_num", 110, at=1, sd=3), {"mean": (0, 20)}).fitted.iloc[0]
    assert [row["fitted"] - row["lower"], row["upper"] - row["fitted"]] == pytest.approx([1.645 * 5] * 2, abs=1.2)


def test_a_series_with_the_right_total_and_the_wrong_shape_is_missed():
    fit = je.calibrate(Toy(wave, height=5.0, width=10.0), je.Target("x_flow", [50] * 80), {"height": (1, 999)})
    assert abs(fit.targets["pct_diff"].item()) < 5 and fit.missed == ("x_flow",)


def test_figures_show_the_data_and_every_parameter(result):
    series, survey = result.plot().axes
    np.testing.assert_array_equal(survey.lines[-1].get_ydata(), [400, 3000])
    assert len(series.lines[-1].get_ydata()) == 9
    assert [ax.get_xlabel() for ax in result.plot_pairs().axes[-4:]] == list(result.estimates.index)
    assert result.plot_trace().axes[0].get_title() in ("loss", "temperature")


def test_a_saved_result_comes_back_the_same(result, tmp_path):
    result.save(tmp_path / "saved")
    loaded = je.load(tmp_path / "saved")
    assert type(loaded) is type(result) and repr(loaded) == repr(result)
    for table in ("estimates", "targets", "fitted", "trace"):
        pd.testing.assert_frame_equal(getattr(loaded, table), getattr(result, table))
    with pytest.raises(FileExistsError):
        result.save(tmp_path / "saved")
