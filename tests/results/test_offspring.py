"""Cases, reproduction numbers and generation intervals, on chains whose laws are known."""

import functools

import numpy as np
import pytest

import jaxepi as je
from tests import laws

pytestmark = pytest.mark.optimised

INF_PROB, REC_RATE, LENGTH, CHAINS = 0.25, 0.15, 40, 20
WAITING = (1 - INF_PROB) * (1 - REC_RATE)
R = INF_PROB / (1 - WAITING)


@functools.cache
def chains():
    """Rows of people, each with a case at its head. So a case has one person to infect, by its row's layer."""
    place, row = np.arange(LENGTH * CHAINS) % LENGTH, np.arange(LENGTH * CHAINS) // LENGTH
    people = je.Population({"head": place == 0, "side": np.where(place % 2, "odd", "even")})
    links = np.flatnonzero(place < LENGTH - 1)
    own = {"home": links[row[links] < 5], "work": links[row[links] >= 5]}
    return je.Model(
        people,
        layers={name: je.fixed_layer(people, np.c_[first, first + 1]) for name, first in own.items()},
        states=["s", "i", "r"],
        parameters={"day": -1, "heads": CHAINS},
        initial=[je.first_cases("i", count="heads", where="head")],
        processes=[
            je.transmission("s", "i", infectious="i", inf_prob=INF_PROB),
            je.progression(je.Transition("i", "r", REC_RATE), from_start=True),
            je.event(je.first_cases("i", count=CHAINS, where="head"), at="day"),
        ],
    )


def run(steps=30, start_date=None, **params):
    return je.simulate(
        chains(),
        steps=steps,
        replicates=300,
        seed=1,
        by="side",
        histories="transmissions",
        params=params,
        start_date=start_date,
    )


@pytest.fixture(scope="module")
def runs():
    return run()


def test_cases_agree_with_the_counts_and_the_transmissions(runs):
    cases, time = runs.cases(), 9
    ill = (cases["time"] <= time) & (time < cases["end"])
    assert ill.groupby(cases["sim"]).sum().tolist() == runs["i_num"][0, :, time - 1].tolist()
    assert cases["censored"].sum() == runs["i_num"][0, :, -1].sum()
    assert (cases["parent"] >= 0).sum() == len(runs.transmissions())


def test_an_imported_case_has_its_own_day_and_counts_if_it_infects_nobody():
    runs = run(steps=90, heads=0, day=30)
    roots = [runs.tree(sim=sim).to_frame().query("parent == -1") for sim in range(1, 61)]
    assert all(each["time"].tolist() == [30] * CHAINS for each in roots)
    laws.assert_binomial(sum(each["offspring"].sum() for each in roots), 60 * CHAINS, R)


def test_r_is_the_same_in_late_cohorts_though_their_offspring_are_cut_off(runs):
    table = runs.reproduction_numbers().set_index("time")
    known = table.dropna().query("cases >= 40")
    assert (abs(known["r"] - R) < laws.Z * known["se"]).all()
    late = known.loc[25:]
    assert (late["offspring"].sum() / late["cases"].sum()) < R - 0.08 and np.isnan(table.loc[30, "r"])
    by_side = runs.reproduction_numbers(by="side", every=30)
    assert by_side["side"].tolist() == ["even", "odd"] and by_side["cases"].sum() == len(runs.cases())


def test_generation_intervals_are_geometric_after_allowing_for_the_end_of_the_run(runs):
    table = runs.generation_intervals().set_index("interval")
    assert table.loc[0, "count"] == 0
    for interval in range(1, 9):
        share, count = table.loc[interval, ["share", "count"]]
        # The count is Poisson at most, and its relative error is that of the share.
        assert abs(share / ((1 - WAITING) * WAITING ** (interval - 1)) - 1) < laws.Z / np.sqrt(count)


def test_a_run_too_short_to_show_the_intervals_says_so():
    with pytest.warns(UserWarning, match="longer intervals are missing"):
        run(steps=4).generation_intervals()


def test_who_infects_whom(runs):
    table = runs.who_infects_whom(by="side")
    assert not table.query("infector == infected")["infections"].any()
    rows = runs.transmissions().query("layer == 'home' and infector % 2 == 0")
    cell = table.query("layer == 'home' and infector == 'even' and infected == 'odd'")
    assert cell["infections"].item() == pytest.approx(len(rows) / 300)
    assert table["share"].sum() == pytest.approx(1)
    with pytest.raises(ValueError, match="by='head'"):
        runs.who_infects_whom(by="head")


def test_a_dated_run_has_dates_and_the_range_of_its_replicates():
    runs = run(start_date="2026-01-04")
    table, cases = runs.reproduction_numbers(every=7), runs.cases()
    assert table["date"].dt.strftime("%m-%d").tolist()[:2] == ["01-04", "01-11"]
    early = cases[cases["time"] <= 7]
    children = cases.merge(early, left_on=["sim", "parent"], right_on=["sim", "case"]).groupby("sim").size()
    own = children.reindex(early["sim"].unique(), fill_value=0) / early.groupby("sim").size()
    # Hardly any of the first week's cases outlast the run, so the allowance for them is far below 1%.
    assert table.loc[0, ["lower", "upper"]].tolist() == pytest.approx(own.quantile([0.025, 0.975]).tolist(), rel=0.01)
