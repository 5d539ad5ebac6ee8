"""What the manual promises of every model, held against studies that combine features at random.

JAXEPI_STUDIES=20-60 pytest -m long tests/contract tries those seeds in place of the usual ones.
"""

import functools
import os
import types

import numpy as np
import pandas as pd
import pytest

import jaxepi as je
from jaxepi.arrays.devices import TURNS
from jaxepi.compiling.program import Program
from tests.contract.studies import EDITS, STEPS, Study
from tests.runs.small_models import assert_same, assert_same_series

QUICK = Study(
    frozenset(
        {"fixed", "strains", "by", "histories", "own ids", "events", "dates", "fitted starts", "given", "wandering"}
    )
)
WIDE = [Study.drawn(seed) for seed in range(*map(int, os.environ.get("JAXEPI_STUDIES", "0-2").split("-")))]


@pytest.fixture(
    scope="module",
    params=[
        pytest.param(QUICK, marks=pytest.mark.optimised),
        *(pytest.param(x, marks=[pytest.mark.long, pytest.mark.xdist_group(str(x.seed))]) for x in WIDE),
    ],
    ids=str,
)
def case(request, tmp_path_factory):
    """A study, with its model, a function that runs that, and its unbroken run in memory and in a folder."""
    study = request.param
    with pytest.MonkeyPatch.context() as patch:
        if "as if large" in study:
            patch.setattr("jaxepi.arrays.sparse._MOST_DENSE", 0)
            patch.setattr("jaxepi.processes.on_demand._MOST_IN_ONE_STREAM", 0)
        model, folder = study.model(), tmp_path_factory.mktemp("study") / "runs"
        options = study.options(model)
        run = functools.partial(je.simulate, steps=STEPS, **options, **study.kept)
        yield types.SimpleNamespace(study=study, model=model, run=run, whole=run(model), folder=folder)


def assert_same_results(left, right):
    assert_same_series(left, right)
    assert_same(left.to_frame(), right.to_frame())
    for name in ("transmissions", "cases", "people"):
        if name in repr(right):
            assert_same(getattr(left, name)(), getattr(right, name)())


def test_stopping_saving_and_going_on_equals_the_unbroken_run(case, tmp_path):
    stops = np.sort(np.random.default_rng(case.study.seed).choice(np.arange(1, STEPS), 2, replace=False))
    parts = [case.run(case.model, steps=stops[0])]
    for stop in (stops[1], STEPS):
        parts[-1].checkpoint.save(tmp_path / str(stop))
        parts.append(je.simulate(case.model, start=je.load(tmp_path / str(stop)), steps=stop, **case.study.kept))
    tables = [lambda runs: runs.to_frame()]
    if "histories" in case.study:
        tables.append(lambda runs: runs.transmissions())
        assert_same(parts[-1].people(), case.whole.people())
    for table in tables:
        joined = pd.concat(map(table, parts)).sort_values(["scenario", "sim"], kind="stable", ignore_index=True)
        assert_same(joined, table(case.whole))


def test_a_folder_and_a_warm_cache_change_nothing(case):
    assert_same_results(case.run(case.model, out=case.folder), case.whole)
    assert_same_results(case.run(again := case.study.model(), out=case.folder), case.whole)
    assert_same_results(case.run(again), case.whole)
    assert_same_results(je.load(case.folder), case.whole)


@pytest.mark.long
def test_batch_size_and_capacity_change_nothing(case, monkeypatch):
    def roomier(program, name, function, capacities, *rest, make=Program.__init__, **more):
        fixed = (TURNS,) if "demography" in case.study else (TURNS, "people")
        make(
            program, name, function, {key: x + 96 * (key not in fixed) for key, x in capacities.items()}, *rest, **more
        )

    monkeypatch.setattr(Program, "__init__", roomier)
    assert_same_results(case.run(case.study.model(), batch_size=3), case.whole)


@pytest.mark.parametrize("edit", EDITS)
def test_another_model_is_never_taken_for_this_one(case, edit, tmp_path):
    # These runs are not given a posterior, which would have to be fitted to each model.
    run = functools.partial(je.simulate, steps=2, out=tmp_path / "runs", **case.study.kept)
    run(case.model)
    with pytest.raises(FileExistsError, match="differs in 'model'"):
        run(case.study.but(edit=edit).model())


def test_moving_every_date_by_whole_weeks_moves_the_results_alone(case):
    if "dates" not in case.study:
        pytest.skip("the study has no dates")
    later = case.study.but(weeks=53)
    moved = je.simulate(model := later.model(), steps=STEPS, **later.options(model), **later.kept)
    assert_same_series(moved, case.whole)
    for table in (lambda runs: runs.to_frame(), lambda runs: runs.weekly("si_flow")):
        before, after = table(case.whole), table(moved)
        dates = before.select_dtypes("datetime").columns
        assert_same(after.drop(columns=dates), before.drop(columns=dates))
        assert len(dates) and (after[dates] - before[dates] == pd.Timedelta(weeks=53)).all(axis=None)


def test_groups_add_up_to_totals_weeks_to_days_and_flows_to_changes(case):
    runs = case.whole

    def flow(name):
        return runs[name][..., 1:] if name in runs.outputs else 0

    np.testing.assert_array_equal(np.diff(runs["num"]), flow("a_flow") - flow("d_flow"))
    gained = flow("si_flow") + flow("imports") - flow("is_flow") - flow("deaths_ill")
    np.testing.assert_array_equal(np.diff(runs["i_num"]), gained)
    assert runs["si_flow"].sum() > 0
    if "by" in case.study:
        for name in ("i_num", "si_flow", "is_flow", "num"):
            for levels in (("old", "young"), ("x", "y"), ("old_x", "old_y", "young")):
                np.testing.assert_array_equal(sum(runs[f"{name}_{level}"] for level in levels), runs[name])
    if "histories" in case.study:
        infections = runs.transmissions()
        infections = infections[infections["disease"] == "status"] if "disease" in infections else infections
        assert len(infections) == runs["si_flow"].sum()
    if {"by", "histories", "strains"} <= case.study.features:
        caught = runs.cases().query("disease == 'status' and parent >= 0")
        assert (caught["infected_strain"] == caught["infector_strain"]).all()
        assert (caught["infected_strain"] == "y").sum() == runs["si_flow_y"].sum()
    if "dates" in case.study:
        days, weeks = runs.to_frame("si_flow"), runs.weekly("si_flow")
        keys = ["scenario", "sim", days["date"] + pd.offsets.Week(0, weekday=5)]
        summed = days.groupby(keys, observed=True)["si_flow"].sum().rename("of_days").reset_index()
        both = weeks.merge(summed, on=["scenario", "sim", "date"])
        assert len(both) and (both["si_flow"] == both["of_days"]).all()


@pytest.mark.long
def test_a_replicate_that_is_over_was_the_unbroken_run_until_then(case):
    # These runs are not given a posterior, which belongs to its own model.
    options = case.study.but(features=case.study.features - {"given"}).options(case.model)
    ending = case.model.replace(stop_when=lambda sim: (sim.time > 4) & (sim.count(sim.is_in("i")) % 4 == 0))
    whole, runs = (je.simulate(model, steps=STEPS, **options) for model in (case.model, ending))
    over = runs["ended"].cumsum(-1) > 1
    assert over.any() and not runs["si_flow"][over].any()
    for name in whole.outputs:
        np.testing.assert_array_equal(runs[name][~over], whole[name][~over])
