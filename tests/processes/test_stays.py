"""Lengths of stay against their distributions."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import gamma

import jaxepi as je
from tests import laws

SIZE, STEPS = 20_000, 160
SIGMA = np.sqrt(np.log1p((4 / 8.5) ** 2))
STAYS = {
    "gamma": (je.Stay("gamma", "mean", shape=9), stats.gamma(9, scale=8.5 / 9)),
    "lognormal": (je.Stay("lognormal", "mean", sd=4), stats.lognorm(SIGMA, scale=8.5 * np.exp(-(SIGMA**2) / 2))),
    "weibull": (je.Stay("weibull", "mean", shape=4), stats.weibull_min(4, scale=8.5 / gamma(1.25))),
    "scipy": (stats.uniform(2, 13), stats.uniform(2, 13)),
    "counts": (stats.poisson(7.5, loc=1), stats.poisson(7.5, loc=1)),
    "table": ({5: 0.3, 10: None}, stats.rv_discrete(values=([5, 10], [0.3, 0.7]))),
    "fixed": ("mean", stats.rv_discrete(values=([8, 9], [0.5, 0.5]))),
    "skewed": (je.Stay("gamma", "mean", shape=0.8), None),
}


@pytest.fixture(scope="module")
def runs():
    """Everybody begins a stay of each kind at time 1."""
    model = je.Model(
        je.Population(size=SIZE),
        states=dict.fromkeys(STAYS, ["i", "r"]),
        parameters={"mean": 8.5},
        processes=[je.progression(je.Transition("i", "r", stay=x), disease=name) for name, (x, _) in STAYS.items()],
    )
    return je.simulate(model, steps=STEPS, seed=1, scenarios=je.sweep(mean=[8.5, 1.6]))


def lengths(runs, name, scenario=0):
    flows = runs[f"{name}_ir_flow"][scenario, 0]
    assert flows.sum() == SIZE
    return np.repeat(np.arange(STEPS), flows)


@pytest.mark.parametrize("name", [name for name, (_, law) in STAYS.items() if law is not None])
def test_a_stay_is_its_distribution_rounded_at_random(runs, name):
    exact = STAYS[name][1].ppf((np.arange(400_000) + 0.5) / 400_000)
    low, up = np.floor(exact).astype(int), exact % 1
    law = np.bincount(low, 1 - up, STEPS) + np.bincount(low + 1, up, STEPS)
    common = law / law.sum() * SIZE >= 20
    counts = np.bincount(lengths(runs, name), minlength=STEPS)
    rare = [(counts[~common].sum(), law[~common].sum())] if law[~common].any() else []
    assert rare or not counts[~common].any()
    laws.assert_frequencies(*zip(*zip(counts[common], law[common], strict=True), *rare, strict=True))


@pytest.mark.parametrize("name", ["gamma", "lognormal", "weibull", "fixed", "skewed"])
def test_the_mean_is_as_stated_even_if_many_stays_would_be_under_a_step(runs, name):
    laws.assert_mean(lengths(runs, name), 8.5)
    flows = runs[f"{name}_ir_flow"][1, 0]
    # The few log-normal stays that outlast the run count as ending with it.
    laws.assert_mean(np.repeat(np.arange(STEPS + 1), [*flows, SIZE - flows.sum()]), 1.6)
    assert flows[0] == 0


def test_a_stay_is_drawn_anew_on_each_entry_and_competes_with_rates():
    moves = [
        je.Transition("i", "s", stay={2: 0.5, 4: 0.5}),
        je.Transition("s", "i", stay=1),
        je.Transition("i", "d", "mu"),
    ]
    model = je.Model(
        je.Population(size=SIZE), states=["i", "s", "d"], parameters={"mu": 0.0}, processes=[je.progression(*moves)]
    )
    runs = je.simulate(model, steps=8, seed=1, scenarios=je.sweep(mu=[0, 0.2]))
    # Two stays and the step between them end at time 6 if both are short, and at 8 if one is.
    laws.assert_binomial(runs["is_flow"][0, 0, 5], SIZE, 0.25)
    laws.assert_binomial(runs["is_flow"][0, 0, 7], SIZE, 0.5)
    laws.assert_binomial(runs["is_flow"][1, 0, 2], SIZE, 0.5 * 0.8**2)


def test_backdated_cases_have_their_times_and_finish_a_stay_that_has_lasted_so_long():
    model = je.Model(
        je.Population(size=SIZE),
        states=["s", "i", "r"],
        initial=[je.first_cases("i", share=1, backdate={0: 0.25, 3: 0.75})],
        processes=[je.progression(je.Transition("i", "r", stay={2: 0.5, 5: 0.2, 9: 0.3}))],
        outputs={"earlier": lambda sim: sim.time_in_state == 3},
    )
    runs = je.simulate(model, steps=10, seed=1)
    laws.assert_binomial(runs["earlier"][0, 0, 0], SIZE, 0.75)
    ends = {3: 0.25 * 0.5 + 0.75 * 0.4, 6: 0.25 * 0.2, 7: 0.75 * 0.6, 10: 0.25 * 0.3}
    flows = runs["ir_flow"][0, 0, np.array(list(ends)) - 1]
    assert flows.sum() == SIZE
    laws.assert_frequencies(flows, list(ends.values()))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: je.Transition("i", "r", stats.gamma(2)), "as stay="),
        (lambda: je.Transition("i", "r", 0.1, stay=3), "either a rate"),
        (lambda: je.Transition("i", "r", stay=je.Stay("gama", 3, sd=1)), "Did you mean 'gamma'"),
        (lambda: je.Transition("i", "r", stay=je.Stay("weibull", 3, sd=1)), "shape="),
        (lambda: je.Transition("i", "r", stay=0.5), "stay must be from 1"),
        (lambda: je.Transition("i", "r", stay=stats.norm(5)), "no values below 0"),
        (lambda: je.Transition("i", "r", stay={1: 0.5, 2: 0.4}), "sum of the shares"),
    ],
)
def test_stays_that_make_no_sense_are_refused(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        je.Model(je.Population(size=5), states=["i", "r"], processes=[je.progression(make())])


def test_a_stay_that_leads_back_to_its_own_state_is_drawn_again():
    again = je.progression(je.Transition("s", "s", stay=3, flow="moves"))
    model = je.Model(je.Population(size=10), states=["s"], processes=[again])
    assert je.simulate(model, steps=8)["moves"].ravel().tolist() == [0, 0, 0, 10, 0, 0, 10, 0]
