import numpy as np
import pandas as pd
import pytest

import jaxepi as je
from tests.runs.small_models import assert_same, coins

SETTINGS = {"params": {"q": {3: 2, 7: 5}}, "draws": pd.DataFrame({"p": [0.25, 0.5, 0.75]}), "seed": 4}
BRANCHES = {"none": {}, "stop": {"p": {6: 0}}}


@pytest.fixture(scope="module")
def burn_in(tmp_path_factory):
    path = tmp_path_factory.mktemp("burn_in")
    je.simulate(coins(), steps=4, checkpoint=True, **SETTINGS).checkpoint.save(path)
    return je.load(path)


def test_branches_of_a_saved_burn_in_equal_uninterrupted_runs(burn_in):
    assert repr(burn_in) == "Checkpoint of coins at time 4: 3 replicates of 'default'"
    whole = je.simulate(coins(), scenarios=BRANCHES, **SETTINGS)
    rest = whole.to_frame().query("time > 4").reset_index(drop=True)
    assert_same(je.simulate(coins(), start=burn_in, scenarios=BRANCHES).to_frame(), rest)
    assert_same(je.simulate(coins(), start=burn_in, scenarios=BRANCHES, **SETTINGS).to_frame(), rest)


def test_new_values_replace_those_in_force(burn_in):
    runs = je.simulate(coins(), start=burn_in, params={"p": 1}, scenarios={"a": {}, "b": {"q": 9}})
    assert (runs["p_now"] == 1).all()
    assert runs["q_now"][:, 0].tolist() == [[2, 2, 5, 5], [9, 9, 9, 9]]
    assert runs.parameters["time"].tolist() == [5, 7, 5]


def test_a_changed_default_is_not_ignored(burn_in):
    model = coins().replace(parameters={**coins().parameters, "q": 3.0})
    assert je.simulate(model, start=burn_in)["q_now"][0, 0].tolist() == [3] * 4


def test_more_replicates_reuse_the_saved_ones_with_their_own_random_numbers(burn_in):
    runs = je.simulate(coins(), start=burn_in, replicates=6)
    assert runs.draws["p"].tolist() == [0.25, 0.5, 0.75] * 2
    assert not np.array_equal(runs["heads"][0, :3], runs["heads"][0, 3:])


def test_mistakes(burn_in):
    with pytest.raises(ValueError, match="steps=7"):
        je.simulate(coins(), start=burn_in, steps=3)
    with pytest.raises(ValueError, match="at time 5 or later"):
        je.simulate(coins(), start=burn_in, params={"q": {2: 8}})
    with pytest.raises(ValueError, match="cannot continue"):
        je.simulate(coins().replace(states=["s", "i"]), start=burn_in)
    several = je.simulate(coins(), steps=4, checkpoint=True, scenarios=["fair", "bent"])
    with pytest.raises(ValueError, match="single scenario"):
        je.simulate(coins(), start=several, scenarios=BRANCHES)
