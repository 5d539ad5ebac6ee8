"""A checkpoint that is continued on another layer."""

import numpy as np
import pandas as pd
import pytest

import jaxepi as je
from tests import laws

PEOPLE = je.Population({"home": np.arange(12) // 2, "school": np.arange(12) // 3, "status": ["i"] + ["s"] * 11})
CHAIN = je.fixed_layer(PEOPLE, [(person, person + 1) for person in range(11)])


def on(layer):
    processes = [je.resimulate(), je.transmission("s", "i", infectious="i", inf_prob=1)]
    return je.Model(PEOPLE, layers={"net": layer}, states=["s", "i"], processes=processes)


def ties_at(runs, time):
    return {tuple(sorted(tie)) for tie in runs.network(time).edges}


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("chain")
    je.simulate(on(CHAIN), steps=3, checkpoint=True).checkpoint.save(path)
    return je.load(path)


def test_the_saved_ties_do_not_transmit_on_an_empty_layer(saved):
    assert je.simulate(on(CHAIN), start=saved, steps=6)["i_num"].ravel().tolist() == [4, 5, 6]
    assert je.simulate(on(je.fixed_layer(PEOPLE, [])), start=saved, steps=6)["i_num"].ravel().tolist() == [3, 3, 3]


@pytest.mark.parametrize(
    "layer",
    [
        je.fixed_layer(PEOPLE, [(0, 1), (2, 9)]),
        je.household_layer(PEOPLE, "school"),
        je.recorded_layer(PEOPLE, pd.DataFrame({"time": [1, 4, 5], "a": [0, 2, 3], "b": [5, 7, 8]})),
    ],
    ids=["fixed", "household", "recorded"],
)
def test_a_given_layer_has_its_own_ties_from_the_first_step(saved, layer):
    continued, fresh = (je.simulate(on(layer), start=start, steps=5, histories="spells") for start in (saved, None))
    assert ties_at(continued, 4) == ties_at(fresh, 4) != set() and ties_at(continued, 5) == ties_at(fresh, 5)


def test_a_fitted_layer_keeps_the_saved_ties_and_ends_them_at_its_own_rate(saved):
    """Each of the 11 ties is still there three steps later with probability 0.75 ** 3."""
    layer = je.fit_network(PEOPLE, "edges", [3], duration=4, refine=False)
    spells = je.simulate(on(layer), start=saved, steps=6, replicates=400, histories="spells").spells()
    kept = (
        spells.query("b == a + 1 and start == 4 and censored")
        .groupby("sim")
        .size()
        .reindex(range(1, 401), fill_value=0)
    )
    laws.assert_mean(kept.to_numpy(), 11 * 0.75**3)
