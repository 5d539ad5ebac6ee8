"""Folders of format versions 2 and 3, which every later version must open whole."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxepi as je
from tests.runs.small_models import assert_same, coinfection
from tests.stored.write_samples import dated_problem, named, regional

V3 = Path(__file__).with_name("v3")


@pytest.fixture(params=["v2", "v3"])
def folder(request):
    return Path(__file__).with_name(request.param)


def stored(folder, sample, table):
    return pd.read_parquet(folder / sample / f"{table}.parquet")


@pytest.mark.parametrize("sample", ["results", "streamed", "statistics"])
def test_what_was_run(folder, sample):
    runs = je.load(folder / sample)
    assert runs.parameters[["time", "arm"]].to_numpy().tolist() == [[1, "usual"], [1, "usual"], [4, "pause"]]
    by_time = stored(folder, "results", "series").groupby(["scenario", "time"], observed=True)["flu_i_num"]
    np.testing.assert_allclose(runs.mean()["flu_i_num"], by_time.mean())


@pytest.mark.parametrize("sample", ["results", "streamed"])
def test_every_history(folder, sample):
    runs = je.load(folder / sample)
    for history in ("transmissions", "cases", "spells", "people"):
        assert_same(getattr(runs, history)(), stored(folder, "results", history))
    assert set(runs.spells()["kind"]) == {"close", "casual"}
    infections = runs.who_infects_whom(disease="cold", by="group")["infections"].sum() * runs.replicates
    assert infections == pytest.approx(runs["cold_si_flow"].sum())


def test_a_checkpoint_continues_with_its_drawn_stays(folder):
    runs = je.simulate(coinfection(), start=je.load(folder / "checkpoint"))
    assert runs.parameters["arm"].tolist() == ["usual", "pause"]
    people = stored(folder, "checkpoint", "state_people")
    due = people.filter(like="_leaves.flu").iloc[:, 0] == 7
    expected = due.groupby([people["scenario"], people["sim"]], observed=True).sum()
    assert runs["flu_is_flow"][:, :, 0].ravel().tolist() == expected.tolist() and expected.any()


def test_a_layer_opens(folder):
    layer = je.load(folder / "layer")
    np.testing.assert_array_equal(layer.targets, [30, 20, 12])
    assert list(je.load(folder / "layer with ids").population.ids) == list(named().ids)


def test_a_posterior_opens_and_gives_runs_with_their_dates_and_ids(folder):
    fit, runs = je.load(folder / "posterior"), je.load(folder / "conditioned")
    assert_same(fit.smoothed, stored(folder, "posterior", "smoothed"))
    assert runs.to_frame().query("time == 1")["date"].between("2024-01-01", "2024-01-04").all()
    assert set(runs.cases()["id"]) <= set(named().ids)
    again = je.simulate(dated_problem()["model"], given=fit, replicates=50)
    assert again.draws["inf_prob"].between(0.02, 0.3).all() and again["i_num"][0, :, -1].min() > 2


def test_the_checkpoint_of_a_posterior_goes_on(folder, tmp_path):
    shutil.copytree(folder / "sampling", tmp_path / "sampling")
    assert je.posterior(**dated_problem(), budget=400, effective=20, checkpoint=tmp_path / "sampling").runs <= 400


def test_a_calibration_and_its_search_open():
    assert 0.02 < je.load(V3 / "calibration").params["inf_prob"] < 0.3
    assert "inf_prob" in repr(je.load(V3 / "search"))


def test_a_scaled_cross_table_opens_and_its_people_keep_their_immunity():
    runs, model = je.load(V3 / "scaled"), regional().replace(layers={"local": je.load(V3 / "layer within regions")})
    cells = runs.final("num", by=["region", "variant"])
    assert cells.groupby(["sim", "region"], observed=True)["num"].sum().tolist() == [3000] * 6
    assert "from 60 to 6,000" in cells.attrs["scaled"]
    later = je.simulate(model, start=runs, steps=20)
    assert (later["num"] == 60).all() and not later["si_flow"][..., 0].any()
    # Immunity is complete and for life, so nobody is infected twice.
    assert (6 + runs["si_flow"].sum(-1) / 100 + later["si_flow"].sum(-1) <= 60).all()
