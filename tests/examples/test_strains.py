import pytest

import jaxepi as je
from tests.examples.support import assert_mean, example, standard_error


@pytest.fixture(scope="module")
def resistant():
    """By scenario, the resistant share of infections, of shape (replicates, times)."""
    model = example("strains")["build"](size=400)
    scenarios = model.scenarios | {"no resistance": {"initial_resistance": 0}}
    runs = je.simulate(model, steps=120, replicates=100, seed=1, scenarios=scenarios)
    return dict(zip(runs.scenarios, runs["infected_resistant"] / runs["i_num"], strict=True))


def test_a_neutral_strain_keeps_its_mean_share_and_drifts(resistant):
    """Every infection descends from one first case, who is resistant with probability 0.3 whatever happens later."""
    share = resistant["neutral"]
    assert_mean(share[:, -1], 0.3)
    # A share that is inherited is a martingale, whose variance grows. Strains drawn afresh would make it shrink.
    spread = (share[:, -1] - 0.3) ** 2 - (share[:, 0] - 0.3) ** 2
    assert spread.mean() > 4 * standard_error(spread)


def test_the_strain_with_the_higher_reproduction_number_gains(resistant):
    """Resistance costs 15% of transmission, and treatment takes 29% off a sensitive infection's length."""
    for scenario, sign in (("untreated", -1), ("treated", 1)):
        gain = sign * (resistant[scenario][:, -1] - resistant[scenario][:, 0])
        assert gain.mean() > 4 * standard_error(gain)


def test_an_absent_strain_never_appears(resistant):
    assert not resistant["no resistance"].any()
