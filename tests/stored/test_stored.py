"""Folders of format version 1, which every later version must open whole."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxepi as je
from tests.laws import assert_mean
from tests.runs.small_models import assert_same, epidemic

V1 = Path(__file__).with_name("v1")
SAMPLES = ["results", "streamed", "statistics", "checkpoint", "layer"]


def stored(sample, table):
    return pd.read_parquet(V1 / sample / f"{table}.parquet")


@pytest.mark.parametrize("sample", ["results", "streamed", "statistics"])
def test_what_was_run(sample):
    runs = je.load(V1 / sample)
    assert (runs.seed, runs.replicates, runs.scenarios) == (11, 3, ("base", "masks"))
    assert runs.draws["rec_rate"].tolist() == [0.05, 0.1, 0.15]
    assert runs.parameters[["time", "inf_prob"]].to_numpy().tolist() == [[1, 0.2], [1, 0.2], [3, 0.1]]
    assert runs.parameters["death_rates"][0].tolist() == [0.004, 0.002]
    by_time = stored("results", "series").groupby(["scenario", "time"], observed=True)["i_num"]
    np.testing.assert_allclose(runs.mean()["i_num"], by_time.mean())
    np.testing.assert_allclose(runs.quantiles(q=0.25)["i_num"], by_time.quantile(0.25))


@pytest.mark.parametrize("sample", ["results", "streamed"])
def test_every_replicate_and_history(sample):
    runs = je.load(V1 / sample)
    if sample == "streamed":
        runs = runs.assign(prevalence=lambda r: r["i_num"] / r["num"])
    assert_same(runs.to_frame(), stored("results", "series"))
    for history in ("transmissions", "spells", "people"):
        assert_same(getattr(runs, history)(), stored("results", history))
    assert runs.totals("si_flow", by="group")["si_flow"].sum() == len(runs.transmissions()) > 0
    assert len(runs.network(5, scenario="masks", sim=3)) == runs["num"][1, 2, -1]


def test_a_checkpoint_continues():
    runs = je.simulate(epidemic(), start=je.load(V1 / "checkpoint"))
    assert (runs.seed, runs.parameters["inf_prob"].tolist()) == (11, [0.2, 0.1])
    saved = stored("checkpoint", "state_people").groupby(["scenario", "sim"], observed=True).size()
    before = (runs["num"] - runs["a_flow"] + runs["d_flow"])[:, :, 0]
    assert before.ravel().tolist() == saved.tolist()


def test_the_ties_of_a_checkpoint_get_ages_from_their_steady_state():
    """A tie of mean duration 4 ends with probability 1/4, and one of its people dies with about 0.005."""
    model = epidemic().replace(outputs={"age": lambda sim: sim.ties("main").mean(sim.ties("main").age)})
    runs = je.simulate(model, start=je.load(V1 / "checkpoint"), steps=101, replicates=60)
    assert_mean(runs["age"][0, :, 0], 1 / (1 - 0.75 * 0.995) - 1)


def test_a_layer_opens_and_saves_as_it_was(tmp_path):
    layer = je.load(V1 / "layer")
    assert layer.coefficients.index.tolist() == ["edges", "nodematch.group", "concurrent"]
    assert layer.population["group"].tolist() == ["old", "young", "young"] * 20
    layer.save(tmp_path)
    assert repr(je.load(tmp_path)) == repr(layer)


@pytest.fixture(params=SAMPLES)
def copy(request, tmp_path):
    return Path(shutil.copytree(V1 / request.param, tmp_path / "copy"))


def edit_manifest(folder, change):
    manifest = json.loads((folder / "manifest.json").read_text())
    (folder / "manifest.json").write_text(json.dumps(change(manifest)))


def test_a_newer_format_is_refused(copy):
    edit_manifest(copy, lambda manifest: manifest | {"format_version": 99})
    with pytest.raises(ValueError, match="format version 99, which is newer.*Upgrade"):
        je.load(copy)


def test_a_manifest_that_is_cut_short_is_refused(copy):
    (copy / "manifest.json").write_bytes((copy / "manifest.json").read_bytes()[:200])
    with pytest.raises(ValueError, match="is damaged"):
        je.load(copy)


def test_a_manifest_that_lacks_its_contents_is_refused(copy):
    edit_manifest(copy, lambda old: {key: old[key] for key in ("format", "format_version", "kind", "tables")})
    with pytest.raises(ValueError, match="is damaged.*missing"):
        je.load(copy)


def test_any_table_that_is_lost_or_cut_short_is_noticed(copy):
    def read_whole():
        opened = je.load(copy)
        return opened.to_frame(), opened.transmissions(), opened.spells(), opened.people()

    files = list(copy.rglob("*.parquet"))
    assert files
    for file in files:
        whole = file.read_bytes()
        file.write_bytes(whole[:-20])
        with pytest.raises(ValueError, match="is damaged"):
            read_whole()
        file.unlink()
        with pytest.raises(ValueError, match="missing"):
            read_whole()
        file.write_bytes(whole)


def test_other_paths_are_refused(tmp_path):
    with pytest.raises(FileNotFoundError, match="nothing at"):
        je.load(tmp_path / "absent")
    with pytest.raises(ValueError, match="not a folder saved by jaxepi"):
        je.load(tmp_path)
