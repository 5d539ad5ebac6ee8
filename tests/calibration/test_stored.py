"""Calibrations, posteriors and searches of format version 1, which every later version must open whole."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

import jaxepi as je

V1 = Path(__file__).parents[1] / "stored" / "v1"


def manifest(folder):
    return json.loads((folder / "manifest.json").read_text())


@pytest.mark.parametrize("kind", ["calibration", "posterior", "search"])
def test_everything_that_was_stored_is_stored_again(kind, tmp_path):
    je.load(V1 / kind).save(tmp_path)
    before, after = manifest(V1 / kind), manifest(tmp_path)
    for key in before.keys() - {"versions", "tables", "format_version"}:
        assert after[key] == before[key]
    for table in before["tables"]:
        old, new = (pd.read_parquet(folder / f"{table}.parquet") for folder in (V1 / kind, tmp_path))
        pd.testing.assert_frame_equal(new, old, check_dtype=False)


@pytest.mark.parametrize("kind", ["calibration", "posterior"])
def test_a_stored_fit_shows_all_that_a_new_one_does(kind):
    fit = je.load(V1 / kind)
    assert list(fit.estimates.index) == ["inf_prob", "reported", "start_date"]
    assert pd.Timestamp("2024-01-01") <= fit.estimates.iloc[2, 0] <= pd.Timestamp("2024-01-10")
    assert fit.fitted["observed"].tolist() == [5, 14, 9, 99]
    assert "r_num" in fit.missed and "Not reached: r_num" in repr(fit)
    assert all(figure.axes for figure in (fit.plot(), fit.plot_trace(), fit.plot_pairs()))


def test_stored_parameters_are_ready_for_simulate():
    params, draws = je.load(V1 / "calibration").params, je.load(V1 / "posterior").draws
    assert params == {"rec_rate": 0.2, "inf_prob": manifest(V1 / "calibration")["best"]["inf_prob"]}
    assert list(draws) == ["inf_prob", "rec_rate", "weight"] and draws["weight"].sum() == pytest.approx(1)


@pytest.mark.parametrize(("kind", "key"), [("calibration", "best"), ("posterior", "parameters"), ("search", "factor")])
def test_a_manifest_that_lacks_a_part_is_refused(kind, key, tmp_path):
    folder = Path(shutil.copytree(V1 / kind, tmp_path / kind))
    (folder / "manifest.json").write_text(json.dumps({k: v for k, v in manifest(folder).items() if k != key}))
    with pytest.raises(ValueError, match=f"is damaged: '{key}' is missing"):
        je.load(folder)
