"""Formation and dissolution that read attributes which change during a run."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import jaxepi as je
from tests import laws


@pytest.mark.parametrize("groups", [4, 60])
def test_reshuffled_groups_never_have_a_forbidden_tie(groups):
    people = je.Population({"group": np.arange(240) % groups})
    layer = je.fit_network(people, 'edges + nodematch("group")', [120, 120], duration=1)

    def reshuffle(sim):
        return sim.set(group=(sim.uniform() * groups).astype(int))

    def within(sim):
        size = jnp.bincount(sim["group"], length=groups)
        return (size * (size - 1) // 2).sum()

    model = je.Model(
        people, layers={"net": layer}, states=["s"], processes=[reshuffle, je.resimulate()], outputs={"pairs": within}
    )
    frame = je.simulate(model, steps=50, replicates=32, seed=1, monitor='edges + nodematch("group")').to_frame()
    assert (frame["net.edges"] == frame["net.nodematch.group"]).all()
    laws.assert_binomial(frame["net.edges"].sum(), frame["pairs"].sum(), 120 / (120 * (240 / groups - 1)))


@pytest.mark.long
def test_formation_and_duration_follow_disease_status():
    people = je.Population({"status": ["s"] * 90 + ["i"] * 10})
    layer = je.fit_network(
        people,
        'edges + nodematch("status")',
        [150, 100],
        duration=[2, 6],
        dissolution='~offset(edges) + offset(nodematch("status"))',
        refine=False,
    )
    model = je.Model(
        people, layers={"net": layer}, states=["i", "s"], processes=[lambda sim: sim.set(status="i"), je.resimulate()]
    )
    frame = je.simulate(model, steps=60, replicates=600, seed=1, monitor="edges").to_frame().set_index("time")
    forms = expit(layer.coefficients.sum() - np.log(6))
    # From the second step every pair matches, those that had a tie at the first included.
    laws.assert_mean(frame.loc[2, "net.edges"], 150 * 5 / 6 + (4950 - 150) * forms)
    laws.assert_mean(frame.loc[60, "net.edges"], 4950 * forms / (forms + 1 / 6))


@pytest.mark.long
def test_a_layer_reads_the_degree_on_another():
    people = je.Population({"partnered": pd.Categorical(np.arange(200) // 100, [0, 1, 2])})
    main = je.fit_network(people, "edges", [70], duration=10)
    casual = je.fit_network(people, 'edges + nodefactor("partnered")', [60, 0], duration=1)

    def note_partners(sim):
        return sim.set(partnered=jnp.minimum(sim.degree("main"), 2))

    order = [je.resimulate("main"), note_partners, je.resimulate("casual")]
    outputs = {
        "both": lambda sim: (sim.degree("main") == 1) & (sim.degree("casual") > 0),
        "casual": lambda sim: sim.degree("casual"),
    }
    layers = {"main": main, "casual": casual}
    model = je.Model(people, layers=layers, states=["s"], initial=order, processes=order, outputs=outputs)
    frame = je.simulate(model, steps=30, replicates=16, seed=1).to_frame()
    assert not frame["both"].any() and frame["casual"].all()


def test_a_value_that_the_fit_never_saw_is_refused():
    people = je.Population({"risk": np.arange(40) % 2})
    layer = je.fit_network(people, 'edges + nodefactor("risk")', [30, 40], duration=1)
    processes = [lambda sim: sim.set(risk=sim["risk"] + 1), je.resimulate()]
    with pytest.raises(ValueError, match="layer 'net'.*'risk' took a value"):
        je.simulate(je.Model(people, layers={"net": layer}, states=["s"], processes=processes), steps=2)
