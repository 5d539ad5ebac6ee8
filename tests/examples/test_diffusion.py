import numpy as np
import pytest
from scipy import stats

import jaxepi as je
from tests.examples.support import assert_mean, example

SIZE = 1000
TIED = 6 / (SIZE - 1)


@pytest.fixture(scope="module")
def model():
    return example("diffusion")["build"](size=SIZE)


def run(model, **params):
    return je.simulate(model, steps=80, replicates=32, seed=1, params=params)


@pytest.mark.parametrize("threshold", [1, 2, 3])
def test_first_adoptions_follow_the_binomial_tail(model, threshold):
    """The network is a Bernoulli graph, so a holdout's number of friends among 200 seeds is binomial."""
    runs = run(model, threshold=threshold, initial_share=0.2, adopt_prob=0.8)
    assert_mean(runs["adoptions"][0, :, 1], 800 * 0.8 * stats.binom.sf(threshold - 1, 200, TIED))


def test_a_threshold_of_two_needs_a_critical_mass(model):
    """In the mean field, adoptions outnumber drops only above a critical share. Start far on either side of it."""
    share = np.arange(1, SIZE) / SIZE
    adopting = model.parameters["adopt_prob"] * (1 - share) * stats.binom.sf(1, np.arange(1, SIZE), TIED)
    critical = share[np.argmax(adopting > model.parameters["drop_rate"] * share)]

    def final(**params):
        return run(model, **params)["adopter_num"][0, :, -1] / SIZE

    assert (final(initial_share=critical / 4) < critical).all()
    assert (final(initial_share=critical * 4) > 0.5).all()
    assert (final(initial_share=critical / 4, threshold=1) > 0.5).all()
