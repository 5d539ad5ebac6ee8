"""Contacts by age within groups, and across them by travel: against the matrices, and against each pair's exact law."""

import functools

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import jaxepi as je
from jaxepi.arrays.faults import Faults
from jaxepi.engine import engine
from jaxepi.engine.model import blueprint_of
from jaxepi.network.law import Factor
from jaxepi.network.layer import People, Setting, rule_of
from jaxepi.network.sampling.evolve import evolve
from jaxepi.network.within import group_of
from tests import laws
from tests.runs.small_models import assert_same

SIZE, INFECTIOUS, BANDS, NAMES = 600, 12, [0, 18, 65], ["coast", "hills", "isle"]
MATRIX = pd.DataFrame([[4, 2, 0.3], [1.3, 3, 0.5], [0.4, 1.2, 1]], BANDS, BANDS)
TRAVEL = pd.DataFrame([[0.9, 0.1, 0], [0.12, 0.8, 0.08], [0, 0.3, 0.7]], NAMES, NAMES)
_order = np.random.default_rng(0).permutation(SIZE)
BAND, REGION = np.tile([0, 0, 0, 1, 1, 1, 1, 1, 2, 2], 60)[_order], np.repeat([0, 1, 2], [300, 200, 100])[_order]
# Offices of 1 to 150 people, whose numbers have gaps. The old have none.
OFFICE = np.where(BAND == 2, -1, 7 * np.repeat(range(8), [1, 2, 5, 12, 80, 150, 150, 200])[_order])
PEOPLE = je.Population(
    {
        "age": np.take([10, 40, 70], BAND),
        "region": np.take(NAMES, REGION),
        "office": OFFICE,
        "status": np.where(np.arange(SIZE) < INFECTIOUS, "i", "s"),
    }
)


@pytest.fixture
def on_demand(monkeypatch):
    monkeypatch.setattr("jaxepi.processes.on_demand._MOST_IN_ONE_STREAM", 0)
    monkeypatch.setattr(engine, "_kept", [])


@functools.cache
def layer_by(within, duration=1):
    travel = TRAVEL.iloc[::-1, [1, 2, 0]] if within == "region" else None
    return je.contact_matrix_layer(PEOPLE, MATRIX, within=within, travel=travel, duration=duration)


def probabilities(within, band=BAND, group=None):
    """Of a tie between each two people, by the manual's formula."""
    layer, table = layer_by(within), np.zeros((3, 3))
    table[np.tril_indices(3)] = table.T[np.tril_indices(3)] = layer.coefficients
    group = {"region": REGION, "office": OFFICE}[within] if group is None else group
    same = (group[:, None] == group) & (group >= 0)
    weight = same / np.maximum(same.sum(1) - 1, 1)
    if within == "region":
        fitted = rule_of(layer).specification.within
        factor = np.sqrt(np.bincount(REGION)[group] / same.sum(1))
        weight = weight * fitted.stay[group] + fitted.crossing[np.ix_(group, group)] * np.outer(factor, factor)
    np.fill_diagonal(weight, 0)
    with np.errstate(divide="ignore"):
        return expit(table[np.ix_(band, band)] + np.log(weight))


def between(label, table):
    """Sums over the pairs of each two labels, in ergm's order."""
    member = np.eye(label.max() + 1)[label]
    return (member.T @ table @ member / (1 + np.eye(len(member.T))))[np.tril_indices(len(member.T))]


def reciprocal(sizes, matrix):
    ends = sizes[:, None] * np.asarray(matrix)
    return ((ends + ends.T) / 2 / (1 + np.eye(len(sizes))))[np.tril_indices(len(sizes))]


def assert_counts(found, tie, label, draws):
    """Mean counts of independent ties are within Z exact standard errors."""
    assert (abs(found - between(label, tie)) <= laws.Z * np.sqrt(between(label, tie * (1 - tie)) / draws)).all()


def test_the_law_meets_both_matrices():
    """What is left of travel's error comes from crossing pairs, whose odds of 0.005 stand for their probabilities."""
    tie = probabilities("region")
    by_age = reciprocal(np.bincount(BAND), MATRIX)
    np.testing.assert_allclose(between(BAND, tie), by_age, rtol=1e-4)
    np.testing.assert_allclose(layer_by("region").targets, by_age)
    np.testing.assert_allclose(between(REGION, tie), reciprocal(np.bincount(REGION), TRAVEL) * tie.sum() / SIZE, 0.015)
    staff = np.bincount(BAND) * [1, 1, 0]
    np.testing.assert_allclose(between(BAND, probabilities("office")), reciprocal(staff, MATRIX * [1, 1, 0]))


def test_whole_networks_have_that_law():
    found = je.diagnose(layer_by("region"), replicates=8, steps=100, monitor='nodemix("region", levels2 = TRUE)')
    means, tie = found.formation["mean"].to_numpy(), probabilities("region")
    assert_counts(means[:6], tie, BAND, 800)
    assert_counts(means[6:], tie, REGION, 800)


@pytest.mark.long
@pytest.mark.parametrize("within", ["region", "office"])
def test_infection_and_tracing_on_demand_have_their_exact_joint_law(within, on_demand):
    tie, named, chance, runs = probabilities(within), [0, 1, 2, 100, 101, 102], 0.3, 600

    def trace(sim):
        return sim.set(traced=sim.partners(np.isin(np.arange(SIZE), named) & (sim.time == 4), within=2))

    processes = [je.resimulate(), je.transmission("s", "e", infectious="i", inf_prob=chance), trace]
    model = je.Model(
        PEOPLE,
        layers={"x": layer_by(within)},
        states=["s", "e", "i"],
        attributes={"traced": False},
        processes=processes,
    )
    assert blueprint_of(model).unbuilt
    found = je.simulate(model, steps=4, replicates=runs, histories="people")
    np.testing.assert_allclose(found.drift()["pct_diff"], 0, atol=0.01)
    # Each of the others has ties of their own in steps 2, 3 and 4, so their fates are independent.
    escapes, alone = (1 - chance * tie[:INFECTIOUS]) ** 3, ((1 - tie[named]) ** 3).prod(0)
    well, well_alone = escapes.prod(0), escapes[3:].prod(0) * alone
    law = np.array([well_alone, well - well_alone, alone - well_alone, 1 - well - alone + well_alone])
    others, people = np.setdiff1d(np.arange(INFECTIOUS, SIZE), named), found.people()
    fate = (2 * (people["status"] == "e") + people["traced"]).to_numpy().reshape(runs, SIZE)
    for _, some in pd.Series(others).groupby([BAND[others], PEOPLE[within][others]]):
        for which, each in enumerate(law[:, some]):
            error = np.sqrt(runs * abs(each * (1 - each)).sum())
            assert abs((fate[:, some] == which).sum() - runs * each.sum()) <= laws.Z * error + 1e-6


@pytest.mark.long
def test_the_law_follows_births_deaths_and_ageing(on_demand):
    """Half the isle leaves, the hills gain children, and everybody is ten years older."""
    stays, born, runs = (REGION != 2) | (np.arange(SIZE) % 2 == 1), 250, 400
    band, region = np.append(np.maximum(BAND[stays], 1), [0] * born), np.append(REGION[stays], [1] * born)
    tie, infectious = probabilities("region", band, region), stays[:INFECTIOUS].sum()

    def change(sim):
        sim = sim.remove((sim["region"] == "isle") & (sim.ids % 2 == 0))
        return sim.set(age=sim["age"] + 10).add(born)

    processes = [change, je.resimulate(), je.transmission("s", "e", infectious="i", inf_prob=0.5)]
    newcomers = {"age": 0, "region": "hills", "office": -1}
    model = je.Model(
        PEOPLE, layers={"x": layer_by("region")}, states=["s", "e", "i"], processes=processes, newcomers=newcomers
    )
    assert blueprint_of(model).unbuilt
    people = je.simulate(model, steps=2, replicates=runs, histories="people", note_drift=False).people()
    risk = 1 - (1 - 0.5 * tie[:infectious, infectious:]).prod(0)
    for at, name in enumerate(NAMES):
        own, found = risk[region[infectious:] == at], (people["status"][people["region"] == name] == "e").sum()
        assert abs(found - runs * own.sum()) <= laws.Z * np.sqrt(runs * (own * (1 - own)).sum())

    # The same people's whole networks, from a plan that was made for the first people.
    now = je.Population({"age": np.take([10, 40, 70], band), "region": np.take(NAMES, region)})
    dynamics = rule_of(layer_by("region")).dynamics(Setting(PEOPLE, open=True))
    ties = evolve(dynamics, now, lambda people, ties, *_: ties, replicates=8, steps=25, seed=0)
    found = np.zeros_like(tie)
    np.add.at(found, (ties.a[ties.end > 0], ties.b[ties.end > 0]), 1 / 200)
    for label in (band, region):
        assert_counts(between(label, found + found.T), tie, label, 200)


@pytest.mark.long
def test_lasting_ties_settle_at_the_matrix():
    found = je.diagnose(layer_by("office", 3), replicates=32, steps=120, burn_in=20)
    assert (found.formation["z"].abs() < laws.Z).all() and abs(found.duration["z"].item()) < laws.Z


@pytest.mark.long
def test_a_checkpoint_goes_on_with_a_saved_layer_and_traces_the_ties_that_transmitted(on_demand, tmp_path):
    def trace(sim):
        traced = sim.partners(sim.is_in("i"), within=2)
        return sim.record(traced=traced, missed=sim.is_in("e") & (sim.time_in_state <= 2) & ~traced)

    processes = [je.resimulate(), je.transmission("s", "e", infectious="i", inf_prob=0.1), trace]
    model = je.Model(PEOPLE, layers={"x": layer_by("region")}, states=["s", "e", "i"], processes=processes)
    whole, first = (je.simulate(model, steps=steps, replicates=4, checkpoint=True) for steps in (8, 4))
    assert whole["se_flow"].sum() > 0 and not whole["missed"].any()
    layer_by("region").save(tmp_path / "layer")
    later = je.simulate(model.replace(layers={"x": je.load(tmp_path / "layer")}), start=first, steps=8, checkpoint=True)
    both = pd.concat([first.to_frame(), later.to_frame()]).sort_values(["sim", "time"], ignore_index=True)
    assert_same(both, whole.to_frame())


@pytest.mark.parametrize("values", [(0, 1, 2), (0, 7, 14)])
def test_a_group_that_nobody_started_in_is_a_fault(values):
    def faulty(*office):
        people, faults = People(np.ones(2, bool), {"office": np.array(office, np.int32)}, {}, np.arange(2)), Faults()
        group_of(Factor(("office",), (values,)), people, faults)
        return [message for message, happened in faults.errors.items() if happened]

    assert not faulty(-2, values[-1]) and "'office' took a value that nobody starts with" in faulty(0, 3)[0]


def test_a_thousand_regions_add_no_candidates_and_no_table_by_people():
    def planned(size, regions):
        people = je.Population({"age": np.resize([10, 40, 70], size), "region": np.arange(size) * regions // size})
        travel = pd.DataFrame(0.9 * np.eye(regions) + 0.1 / regions)
        layer = je.contact_matrix_layer(people, MATRIX, within="region", travel=travel)
        proposal = rule_of(layer).dynamics(Setting(people)).independent
        return proposal.fixed.expected / size, sum(np.asarray(x).nbytes for x in jax.tree.leaves(proposal))

    (few, _), (many, memory) = planned(3000, 2), planned(150_000, 1000)
    assert many < 1.1 * few and memory < 20 * 150_000 + 8 * 1000**2


def test_a_layer_says_what_it_is_and_what_it_lost(capsys):
    assert "within: 3 groups by region, with travel" in repr(layer_by("region"))
    as_text = PEOPLE.assign(office=OFFICE.astype(str))
    pd.testing.assert_series_equal(
        je.contact_matrix_layer(as_text, MATRIX, within="office").coefficients, layer_by("office").coefficients
    )
    # The young and the middle-aged have 204 of their 2,574 contacts with the old.
    assert "8% of the matrix's contacts are lost" in "".join(capsys.readouterr())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"within": "regoin"}, "'region'"),
        ({"within": ["region"]}, "one attribute"),
        ({"within": "height"}, "whole numbers or text"),
        ({"within": "none"}, "Nobody has a group"),
        ({"within": "alone"}, "No two people have the same"),
        ({"within": "couple"}, "allow fewer than .* within 'couple'"),
        ({"within": None, "travel": TRAVEL}, "give that too"),
        ({"travel": TRAVEL.to_numpy()}, "must be a DataFrame"),
        ({"travel": TRAVEL.iloc[:2]}, "no row of travel for 'isle'"),
        ({"travel": TRAVEL.rename(columns={"isle": "isles"})}, "'isles'"),
        ({"travel": TRAVEL.iloc[[0, 1, 2, 2]]}, "'isle' twice"),
        ({"travel": TRAVEL.T}, "row 'isle' adds up to 0.78"),
        ({"travel": TRAVEL.replace(0, np.nan)}, "from 0 to 1"),
    ],
)
def test_bad_groups_and_travel_are_refused(options, message):
    row = np.arange(SIZE)
    people = PEOPLE.assign(height=row / 7, none=-1 - row, alone=row, couple=row // 2)
    with pytest.raises((TypeError, ValueError), match=message):
        je.contact_matrix_layer(people, MATRIX, **{"within": "region"} | options)
