import pytest

import jaxepi as je
from tests.examples.support import assert_mean, example

TRACING = example("tracing")
SIZE, CASES, DAY = 400, 20, 12


@pytest.fixture(scope="module")
def model():
    return TRACING["build"](size=SIZE)


def run(model, **params):
    params = {"initial_prevalence": CASES / SIZE, **params}
    runs = je.simulate(model, steps=30, replicates=200, seed=1, params=params)
    return {name: runs[name][0] for name in runs.outputs}


def test_tracing_finds_the_partners_of_the_whole_window(model):
    """Pairs are independent two-state chains. One has no tie in the window if it starts with none and forms none."""
    runs = run(model, inf_prob=0, ir_rate=0, test_rate={DAY: 1}, trace_prob=0.7)
    tied = 3 * SIZE / (SIZE * (SIZE - 1) / 2)
    forming = tied / (1 - tied) / 7
    apart = (1 - tied) * (1 - forming) ** TRACING["LOOK_BACK"]
    assert (runs["diagnoses"][:, DAY - 1] == CASES).all()
    assert_mean(runs["traced"].sum(1), 0.7 * (SIZE - CASES) * (1 - apart**CASES))


def test_perfect_quarantine_stops_transmission_for_its_length(model):
    runs = run(model, ir_rate=0, test_rate={2: 1}, quarantine_efficacy=1, quarantine_days=10)
    assert (runs["quarantined"][:, 1:11] == CASES).all()
    assert not runs["se_flow"][:, :11].any()
    # On the day of release, each of the others has a Bernoulli tie to each case.
    assert_mean(runs["se_flow"][:, 11], (SIZE - CASES) * (1 - (1 - 0.065 * 6 / (SIZE - 1)) ** CASES))
