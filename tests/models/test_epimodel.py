"""The reference models against EpiModel's replicates, in tests/reference/epidemics.csv."""

import functools

import numpy as np
import pandas as pd
import pytest

import jaxepi as je
from experiments.validation import CASES, compare
from tests import laws

pytestmark = pytest.mark.optimised


@functools.cache
def runs_of(name):
    model = getattr(je.models, name)(refine=False)
    return je.simulate(model, replicates=1000, seed=1, scenarios=model.scenarios)


@pytest.mark.parametrize(
    ("name", "scenario"),
    [pytest.param(name, x, marks=() if name == "rsv" else pytest.mark.long) for name in CASES for x in CASES[name]],
)
def test_means_and_spreads_agree_with_epimodel(name, scenario):
    """Means, and the logs of standard deviations, lie within four standard errors of their difference."""
    table = compare(runs_of(name).to_frame().query("scenario == @scenario"), CASES[name][scenario])
    assert len(table) >= 10
    assert (table[["z", "sd_z"]].abs() < laws.Z).all(axis=None), table


def test_shared_random_numbers_at_least_halve_the_interval_for_hospitalisations_averted():
    risks = {"adult": 0.005, "elderly": 0.030, "infant": 0.050, "school": 0.002, "young": 0.008}
    last = runs_of("rsv").to_frame().query("time == 120").set_index(["scenario", "sim"])
    admitted = sum(last[f"cuminf_{age}"] * risk for age, risk in risks.items())
    none, protected = admitted["none"], admitted["infant_proph"]
    assert (none - protected).std() <= np.sqrt(none.var() + protected.var()) / 2


def test_rsv_keeps_its_accounts():
    frame = runs_of("rsv").to_frame()
    assert (frame[["s_num", "e_num", "i_num", "r_num"]].sum(axis=1) == 2000).all()
    assert (frame.filter(like="cuminf").sum(axis=1) == 2000 - frame["s_num"]).all()
    first = frame[frame["time"] == 1]
    assert (first["ip_num"] == 10).all() and not first.filter(like="_flow").any(axis=None)
    # Nobody leaves E in the step of their infection.
    assert not frame.loc[frame["time"] == 2, "ei_flow"].any()


def test_rsv_has_the_published_people_and_targets():
    model = je.models.rsv()
    counts = pd.Series(model.population["age"]).value_counts().sort_index()
    assert counts.tolist() == [1200, 340, 24, 330, 106]
    assert model.layers["family"].targets.tolist() == [2818, 600, 48, 495, 180, 170, 82]
    assert model.layers["community"].targets.tolist() == [5707, 1800, 255, 825, 132, 165]


def test_rsv_draws_ages_from_household_types():
    people = je.models.rsv(size=3000, population="households").population.to_frame()
    members = people.groupby("household")["age"].agg(lambda ages: "".join(sorted(age[0] for age in ages)))[:-1]
    shares = {"a": 18, "aa": 20, "e": 10, "ee": 10, "asy": 4, "aai": 3, "aay": 5, "aasy": 5, "aas": 10}
    shares |= {"aass": 5, "aaes": 5, "aaa": 5}
    assert set(members) == set(shares)
    laws.assert_frequencies(members.value_counts()[list(shares)], list(shares.values()))


@pytest.mark.long
def test_the_refined_covid_network_is_within_one_per_cent_of_its_targets():
    """The standard error of the isolates, the largest, is a quarter of the tolerance."""
    table = je.diagnose(je.models.covid().layers["network"], replicates=64, steps=1100, burn_in=100, seed=1).formation
    assert table["target"].tolist() == [1000, 80, 2000]
    assert (table["pct_diff"].abs() < 1).all(), table
