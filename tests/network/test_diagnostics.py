"""Fitted layers as they run. Each distinct layer compiles for seconds, so runs are few and shared."""

import itertools

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.special import softmax

import jaxepi as je
from jaxepi.network.layer import Setting, rule_of
from jaxepi.network.sampling.evolve import evolve
from tests.laws import Z, error_of_long_run_mean
from tests.network.examples import FITS, people, reference_layer


def all_ties(people, ties, time, previous):
    return ties.a, ties.b, ties.end > time


def networks(layer, replicates, steps):
    """(replicates, steps, pairs) how many times each pair is tied."""
    dynamics = rule_of(layer).dynamics(Setting(layer.population))
    a, b, present = evolve(dynamics, layer.population, all_ties, replicates=replicates, steps=steps, seed=1)
    assert (a < b)[present].all()
    times = np.zeros((replicates, steps, layer.population.size**2), np.int8)
    np.add.at(times, (*np.nonzero(present)[:2], (a * layer.population.size + b)[present]), 1)
    return times


@pytest.mark.long
@pytest.mark.parametrize("case", FITS[3:5], ids=lambda case: case["formation"])
@pytest.mark.optimised
def test_degree_terms_meet_their_targets_in_the_long_run(case):
    layer, duration = reference_layer(case), case["duration"]
    found = je.diagnose(layer, replicates=32, steps=43 * duration, burn_in=3 * duration)
    table = found.formation.loc[layer.targets.index]
    # Four standard errors of the simulation, beyond the 0.3% that a fit aims at.
    assert (np.abs(table["mean"] - table["target"]) < 4 * table["se"] + 0.003 * table["target"]).all()
    assert (found.formation.drop(layer.targets.index)["mean"] == 0).all()


@pytest.mark.parametrize("duration", [2, 3, 25])
@pytest.mark.optimised
def test_short_and_long_durations_keep_edges_and_duration(duration):
    """Each of the 4,950 pairs is a chain of two states, and the number of ties that end is binomial."""
    dx = je.diagnose(je.fit_network(je.Population(size=100), "edges", [100], duration), replicates=64, steps=400)
    untied = 1 - 100 / 4950
    of_edges = error_of_long_run_mean(np.sqrt(100 * untied), duration * untied, 400, 64) / 100
    of_ends = np.sqrt((duration - 1) / (100 * 399 * 64))
    for table, error in ((dx.formation, of_edges), (dx.duration, of_ends), (dx.dissolution, of_ends)):
        assert abs(table.loc["edges", "pct_diff"]) < Z * 100 * error
        assert abs(table.loc["edges", "z"]) < Z


def test_one_step_ties_recur_by_chance():
    tied = networks(je.fit_network(je.Population(size=200), "edges", [1000], 1), 4, 51)
    ties, chance = tied[:, :-1].sum(), 1000 / 19_900
    assert abs((tied[:, :-1] & tied[:, 1:]).sum() / ties - chance) < 4 * np.sqrt(chance / ties)  # binomial


@pytest.mark.parametrize("duration", [1, 10])
def test_a_nearly_complete_network_is_steady_and_simple(duration):
    tied = networks(je.fit_network(je.Population(size=20), "edges", [170], duration), 256, 12)
    assert tied.max() == 1
    # At every step, the count is binomial on 190 pairs.
    assert np.abs(tied.sum(2).mean(0) - 170).max() < 4 * np.sqrt(170 * 20 / 190 / 256)


@pytest.mark.long
def test_a_zero_target_is_never_exceeded():
    dx = je.diagnose(
        je.fit_network(je.Population(size=100), "edges + concurrent", [40, 0], 10), replicates=32, steps=100
    )
    assert dx.formation.loc["concurrent"].tolist() == [0] * 7
    assert abs(dx.formation.loc["edges", "z"]) < 4


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:The fit may miss")
@pytest.mark.optimised
def test_little_concurrency_among_few_people_fits():
    layer = je.fit_network(je.Population(size=100), "edges + concurrent", [50, 5], 1)
    table = je.diagnose(layer, replicates=256, steps=1).formation
    # Four standard errors, of the diagnostics and of the fit: 0.3% of a target, or 2% of a small one's Poisson SD.
    assert (np.abs(table["mean"] - [50, 5]) < 4 * np.hypot(table["se"], [0.15, 0.02 * 5**0.5])).all()


@pytest.mark.optimised
@pytest.mark.long
def test_simulation_corrects_a_fit_that_is_too_small_for_the_mean_field():
    layer = je.fit_network(je.Population(size=6), "edges + concurrent", [5, 3], 1)
    pairs = np.array([np.bincount(pair, minlength=6) for pair in itertools.combinations(range(6), 2)])
    graphs = np.array(list(itertools.product([0, 1], repeat=15)))
    statistics = np.column_stack([graphs.sum(1), (graphs @ pairs > 1).sum(1)])
    exact = softmax(statistics @ layer.coefficients.to_numpy()) @ statistics
    assert (np.abs(exact - [5, 3]) < 4 * 0.02 * np.sqrt([5, 3])).all()  # four of the fit's standard errors


@pytest.fixture(scope="module")
def dx():
    layer = je.fit_network(
        people(300).assign(may=np.arange(300) < 250),
        'edges + nodefactor("group") + nodematch("group") + gap("age")',
        [250, 130, 60, 170, 20],
        [5, 200],
        dissolution='offset(edges) + offset(nodematch("sex"))',
        eligible="may",
        terms=[je.pair_term("gap", lambda x, y: abs(x - y) > 20)],
    )
    return je.diagnose(layer, replicates=200, steps=40, monitor="edges + meandeg + degree(0:1)", burn_in=2, seed=3)


def test_the_formation_table(dx):
    table = dx.formation
    assert table.columns.tolist() == ["target", "mean", "pct_diff", "se", "z", "sd_means", "sd"]
    assert table.index.tolist()[4:] == ["gap.age", "meandeg", "degree0", "degree1"]
    assert (table["z"].dropna().abs() < 4).sum() == 5
    assert table.loc["meandeg", "mean"] == pytest.approx(2 * table.loc["edges", "mean"] / 250)
    # The number of ties is nearly Poisson, and an SD from 200 runs has a relative standard error under 5%.
    assert table.loc["edges", "sd"] == pytest.approx(250**0.5, rel=0.2)
    np.testing.assert_allclose(table["se"], table["sd_means"] / 200**0.5)


def test_durations_five_times_the_run_are_not_censored(dx):
    assert dx.duration["target"].to_dict() == {"edges": 5, "nodematch.sex": 200}
    assert (dx.duration["z"].abs() < 4).all()
    assert (dx.duration["se"] < 0.03 * dx.duration["target"]).all()
    np.testing.assert_allclose(dx.dissolution["mean"], 1 / dx.duration["mean"])


def test_degree_by_group(dx):
    assert dx.degree["people"].to_dict() == {"a": 150, "b": 50, "c": 50}
    assert (np.abs(dx.degree["mean"] - [310 / 150, 130 / 50, 60 / 50]) < 4 * dx.degree["se"]).all()


def test_diagnostics_print_and_plot(dx):
    for text in (repr(dx), dx._repr_html_()):
        assert "200 replicates, steps 3 to 40" in text
        assert "nodematch.sex" in text
    for kind, panels in {"formation": 8, "duration": 2, "dissolution": 2, "degree": 1}.items():
        assert len(dx.plot(kind).axes) == panels
    (ax,) = dx.plot(statistics="edges").axes
    assert ax.lines[0].get_ydata().mean() == pytest.approx(dx.formation.loc["edges", "mean"])
    assert ax.lines[1].get_ydata()[0] == 250
    plt.close("all")
    with pytest.raises(ValueError, match="Did you mean 'edges'"):
        dx.plot(statistics="edge")


def test_a_given_layer_has_diagnostics_without_targets():
    layer = je.fixed_layer(people(10), [(0, 1), (1, 2), (0, 2), (3, 4)])
    dx = je.diagnose(layer, replicates=1, steps=100, monitor="triangle", by="sex")
    assert dx.formation["mean"].to_dict() == {"edges": 4, "triangle": 1}
    assert dx.duration.loc["edges", "mean"] == np.inf
    assert dx.degree["mean"].tolist() == [1, 0.6]
