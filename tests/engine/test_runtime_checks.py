"""Whole numbers that overflow and indices past the end stop a run, if and only if their values are used."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxepi as je

PEOPLE = je.Population({"dose": [0, 1, 2, 3], "status": ["i", "i", "s", "s"]})
TABLE = jnp.array([0.0, 1.0])


def run(process, steps=4, **options):
    arguments = {"parameters": {"daily": [1.0, 2.0, 3.0]}, "variables": {"spent": 0}, "attributes": {"cost": 0}}
    return je.simulate(je.Model(PEOPLE, states=["s", "i"], processes=[process], **arguments), steps=steps, **options)


@pytest.mark.parametrize(
    ("process", "message"),
    [
        (lambda sim: sim.set(spent=sim["spent"] + 1_000_000_000), r"beyond two billion.*At step 4"),
        (lambda sim: sim.set(cost=sim["cost"] + 300_000_000 * sim["dose"]), r"beyond two billion.*At step 4"),
        (lambda sim: sim.record(x=sim.params.daily[sim.time - 1]), r"past the end.*At step 4"),
        (lambda sim: sim.record(x=sim.chance(TABLE[sim["dose"]])), r"past the end.*At step 2"),
    ],
)
def test_a_value_that_went_wrong_stops_the_run(process, message):
    with pytest.raises(ValueError, match=message):
        run(process)


def test_one_that_is_not_used_does_not():
    def careful(sim):
        sim = sim.record(titre=2 ** sim["dose"], early=jnp.where(sim.time <= 3, sim.params.daily[sim.time - 1], 0))
        sim = je.event(lambda sim: sim.record(once=sim.params.daily[sim.time]), at=2)(sim)
        sim = sim.record(clipped=TABLE.at[sim["dose"]].get(mode="clip"))
        sim = sim.set(cost=TABLE[sim["dose"]].astype(int), where=sim["dose"] < 2).record(cost=sim["cost"])
        return je.progression(je.Transition("i", "s", lambda sim: TABLE[sim["dose"]]))(sim)

    runs = run(careful)
    found = [runs[name].ravel().tolist() for name in ("titre", "early", "once", "clipped", "is_flow")]
    np.testing.assert_array_equal(found, [[0, 15, 15, 15], [0, 2, 3, 0], [0, 3, 0, 0], [0, 3, 3, 3], [0, 1, 0, 0]])


def test_a_declared_whole_number_must_fit():
    with pytest.raises(ValueError, match="'spent' is a whole number beyond two billion"):
        je.Model(PEOPLE, states=["s", "i"], processes=[], variables={"spent": 3 * 10**9})
