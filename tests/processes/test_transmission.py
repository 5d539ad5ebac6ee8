import jax.numpy as jnp
import numpy as np
import pytest

import jaxepi as je
from tests import laws


def test_three_infectious_partners_give_one_infection_and_are_equally_likely_infectors():
    people = je.Population({"status": ["s", "i", "i", "i"], "strain": ["none", "a", "b", "c"]})
    layers = {"home": je.fixed_layer(people, [[0, 1], [2, 0]]), "work": je.fixed_layer(people, [[0, 3]])}
    infection = je.transmission("s", "i", infectious="i", inf_prob=1, passes_on="strain")
    model = je.Model(people, layers=layers, states=["s", "i"], processes=[infection])
    runs = je.simulate(model, steps=3, replicates=6000, seed=1, histories=["transmissions", "people"])
    table = runs.transmissions()
    assert runs.to_frame().groupby("time")["si_flow"].unique().map(list).tolist() == [[0], [1], [0]]
    assert len(table) == 6000 and (table["infected"] == 0).all() and (table["time"] == 2).all()
    laws.assert_frequencies(table["infector"].value_counts(), [1, 1, 1])
    assert ((table["layer"] == "work") == (table["infector"] == 3)).all()
    caught = runs.people().query("id == 0")["strain"].to_numpy()
    assert (caught == people["strain"][table["infector"]]).all()


@pytest.mark.parametrize("inf_prob", [0.02, 0.4])
def test_a_tie_transmits_with_the_documented_probability(inf_prob, couples):
    runs = je.simulate(couples, steps=3, replicates=200, seed=1, params={"inf_prob": inf_prob}, by="frail")
    totals = runs.to_frame().groupby("time").sum(numeric_only=True)
    assert totals.loc[2, "se_flow"] == 0  # the window opens at time 3
    for frail, susceptibility, acts in ((True, 2, 3), (False, 1, 1.5)):
        probability = 0.7 * (1 - (1 - inf_prob * 0.5 * susceptibility) ** acts)
        laws.assert_binomial(totals.loc[3, f"se_flow_{frail}"], 200 * 250, probability)


def test_a_probability_pushed_above_one_is_refused(couples):
    with pytest.raises(ValueError, match="transmission s -> e.*not from 0 to 1"):
        je.simulate(couples, steps=3, replicates=200, params={"inf_prob": 0.9, "mult": 1}, by="frail")


@pytest.fixture(scope="module")
def couples():
    people = je.Population({"status": ["s", "i"] * 500, "frail": np.arange(1000) < 500})
    infection = je.transmission(
        "s",
        "e",
        infectious="i",
        inf_prob="inf_prob",
        act_rate=lambda sim, infector, infected: jnp.where(sim["frail"][infected], 3, 1.5),
        contact_prob=je.during(3, 9, 0.7, otherwise=0),
        infectivity={"i": "mult"},
        susceptibility=lambda sim: 1 + sim["frail"],
    )
    layers = {"couples": je.fixed_layer(people, np.arange(1000).reshape(-1, 2))}
    parameters = {"inf_prob": 0.1, "mult": 0.5}
    return je.Model(people, layers=layers, states=["s", "e", "i"], parameters=parameters, processes=[infection])
