import numpy as np
import pytest

import jaxepi as je
from tests.examples.support import example
from tests.laws import assert_mean

pytestmark = [pytest.mark.long, pytest.mark.optimised]

RSV = example("rsv_winters")
YEAR, CAMPAIGN = RSV["YEAR"], RSV["CAMPAIGN"]


@pytest.fixture(scope="module")
def model():
    return RSV["build"](size=1000)


def run(model, **params):
    runs = je.simulate(model, replicates=16, seed=1, params=params)
    return {name: runs[name][0] for name in runs.outputs}


def test_both_kinds_of_immunity_wane_geometrically(model):
    """Without infection, somebody is still immune after t days if they have neither lost it nor died."""
    runs, days = run(model, import_rate=0, coverage=1), 200
    age = model.population["age"] + np.arange(1, CAMPAIGN + days + 1)[:, None] / YEAR
    alive = np.cumprod(1 - np.where(age < 65, 0.002, 0.065) / YEAR, axis=0)
    assert_mean(runs["r_num"][:, days], 0.35 * alive[days - 1].sum() * (1 - 1 / 300) ** days)

    due = (age[CAMPAIGN - 1] < 1) | (age[CAMPAIGN - 1] >= 65)
    babies = runs["a_flow"][:, : CAMPAIGN + 1].sum(1)
    kept = (1 - 1 / 240) ** days
    assert_mean(runs["protected_num"][:, CAMPAIGN + days] - babies * kept, alive[-1, due].sum() * kept)


def test_restrictions_switch_at_their_two_levels(model):
    runs = run(model, restrict_above=0.0205, relax_below=0.0055, import_rate=1e-4)
    restricted, prevalence = runs["restricted"] > 0, runs["i_num"] / runs["num"]
    expected = prevalence[:, :-1] > np.where(restricted[:, :-1], 0.0055, 0.0205)
    # The rule sees prevalence after the day's births and deaths, which the outputs do not show.
    quiet = (runs["a_flow"] + runs["d_flow"])[:, 1:] == 0
    assert (restricted[:, 1:] == expected)[quiet].all()
    assert (restricted[:, :-1] & ~restricted[:, 1:]).sum(1).mean() > 2


def test_every_winter_has_an_epidemic(model):
    infections = run(model, import_rate=1e-4)["se_flow"].mean(0).reshape(3, YEAR)
    assert (infections[:, 153:274].mean(1) > 3 * infections[:, :62].mean(1)).all()  # December to March; July, August
