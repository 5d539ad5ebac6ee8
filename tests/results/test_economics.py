"""Discounting, incremental ratios and acceptability, on a model whose costs and effects have known laws."""

import numpy as np
import pytest
from scipy import optimize, stats

import jaxepi as je
from jaxepi.results.intervals import fieller
from tests.laws import Z, assert_binomial
from tests.results.made_up import results_of

STEPS, REPLICATES = 5, 2000


@pytest.fixture(scope="module")
def runs():
    """A step costs `price`, and its effect is `gain` times a normal with mean 1 and variance 1."""
    model = je.Model(
        je.Population(size=1),
        states=["s"],
        parameters={"price": 0.0, "gain": 0.0},
        processes=[lambda sim: sim.record(cost=sim.params.price, effect=sim.params.gain * sim.normal(1))],
    )
    scenarios = {"none": {}, "costly": {"price": 100, "gain": 1}, "worse": {"price": 1, "gain": -1}}
    return je.simulate(model, steps=STEPS, replicates=REPLICATES, scenarios=scenarios)


def test_costs_are_discounted_from_the_first_step_that_counts(runs):
    table = runs.cost_effectiveness("cost", "effect", discount=(0.21, 0), steps_per_year=2, since=3).table
    assert table["extra_cost"][1] == pytest.approx(100 * (1 + 1 / 1.1 + 1 / 1.21))
    assert table["effect"][1] == pytest.approx(runs["effect"][1, :, 2:].sum(1).mean())
    assert table["verdict"].tolist() == ["baseline", "", "dominated"]
    with pytest.raises(ValueError, match="steps_per_year"):
        runs.cost_effectiveness("cost", "effect", discount=0.03)


def test_acceptability_is_the_probability_of_the_highest_net_benefit(runs):
    """The effect of four steps is normal with mean 4 and SD 2, and "costly" is best where it is over 400 / 200."""
    found = runs.cost_effectiveness("cost", "effect")
    shares = found.acceptability([200]).set_index("scenario")["probability"]
    assert_binomial(round(shares["costly"] * REPLICATES), REPLICATES, stats.norm.sf(2, 4, 2))
    assert shares.sum() == pytest.approx(1) and "icer_lower" in repr(found)
    assert len(found.plot().lines) == 3 and len(found.plot("plane").lines[0].get_xdata()) == REPLICATES
    assert found.to_frame().groupby("scenario", observed=True)["cost"].mean().tolist() == [0, 400, 4]


def test_the_ratio_s_interval_covers_as_often_as_it_says():
    """Fieller's interval is exact for normal pairs, even with ten of them."""
    pairs = np.random.default_rng(0).multivariate_normal([30, 3], [[100, 6], [6, 1]], (2000, 10))
    intervals = np.array([fieller(*each.T, 0.9) for each in pairs])
    assert_binomial(((intervals[:, 0] < 10) & (intervals[:, 1] > 10)).sum(), len(pairs), 0.9)
    assert np.isnan(fieller(np.ones(4), np.array([1, -1, 2, -1.0]), 0.9)).all()


def options(costs, effects, draws=None, **choices):
    """The comparison of (scenarios, replicates) costs and effects."""
    series = {"cost": np.asarray(costs, float)[..., None], "effect": np.asarray(effects, float)[..., None]}
    return results_of(series, draws=draws).cost_effectiveness("cost", "effect", **choices)


def test_the_frontier_of_a_worked_example():
    """d costs more than c for less. b's ratio, 20, is above the 10 of going on to c. f is the same as e."""
    found = options([[0], [40], [100], [150], [300], [300]], [[0], [2], [8], [5], [10], [10]])
    frontier = found.frontier.set_index("scenario")
    ruled_out = {"b": "extendedly dominated", "d": "dominated", "f": "tied"}
    assert frontier["verdict"].to_dict() == dict.fromkeys("ace", "efficient") | ruled_out
    assert frontier["icer"].dropna().to_dict() == {"c": 12.5, "e": 100}
    assert frontier["against"].tolist() == ["", "", "a", "", "c", ""]
    assert found.table["verdict"].tolist() == ["baseline", ruled_out["b"], "", "dominated", "", "tied"]
    assert found.plot("plane").lines[-3].get_xydata().tolist() == [[0, 0], [8, 100], [10, 300]]


def test_an_option_is_efficient_if_no_mixture_of_the_others_does_as_well():
    """By linear programming."""
    for costs, effects in np.random.default_rng(1).normal(size=(12, 2, 7)):
        effects = effects / 3 + costs
        verdicts = options(costs[:, None], effects[:, None]).frontier.set_index("scenario")["verdict"].sort_index()
        for at, verdict in enumerate(verdicts):
            mixture = optimize.linprog(costs, [-effects], [-effects[at]], [np.ones(7)], [1])
            assert (verdict == "efficient") == (mixture.fun > costs[at] - 1e-9)
            assert (verdict == "dominated") == ((costs < costs[at]) & (effects > effects[at])).any()


def test_the_value_of_information_is_the_normal_loss_integral():
    """Extra net benefit is 10 * (gain + luck) - price, where `gain` and `price` are drawn and `luck` is chance."""
    count = 20_000
    gain, price, luck = np.random.default_rng(2).normal([[2], [15], [0]], [[1], [4], [2]], (3, count))
    found = options([0 * price, price], [0 * gain, gain + luck], {"gain": gain, "price": price})
    whole = np.sqrt(10**2 + 4**2 + 20**2)
    for about, sd in ((None, whole), ("gain", 10), (["gain", "price"], np.hypot(10, 4))):
        exact = sd * stats.norm.pdf(5 / sd) - 5 * stats.norm.sf(5 / sd)
        # The estimate is a mean of terms that each vary less than the net benefit does.
        assert abs(found.value_of_information([10], about=about)[10] - exact) < Z * whole / np.sqrt(count)
    assert options([[0, 0], [1, 1]], [[0, 0], [0, 3]]).value_of_information([0, 1]).tolist() == [0, 0.5]
    assert found.sensitivity(10)["parameter"].tolist() == ["gain", "price"]
    bars = [bar.get_width() for bar in found.plot("tornado", thresholds=10).patches]
    assert bars == found.sensitivity(10)["correlation"].tolist() and bars[0] > 0 > bars[1]
    assert found.plot("information", thresholds=[10]).lines[0].get_ydata() == found.value_of_information(10)[10]
    with pytest.raises(ValueError, match="Did you mean 'price'"):
        found.value_of_information(about="prise")
    with pytest.raises(ValueError, match="one threshold"):
        found.plot("tornado")


def test_intervals_over_replicates():
    cost, effect = np.random.default_rng(3).lognormal(size=(2, 200))
    row = options([0 * cost, cost], [0 * cost, effect], interval="replicates", level=0.8).frontier.iloc[1]
    for name, values in (("extra_cost", cost), ("extra_effect", effect), ("icer", cost / effect)):
        assert [row[f"{name}_lower"], row[f"{name}_upper"]] == pytest.approx(np.quantile(values, [0.1, 0.9]))
    assert np.isnan(options([0 * cost, cost], [0 * cost, effect - 1], interval="replicates").table["icer_lower"][1])
