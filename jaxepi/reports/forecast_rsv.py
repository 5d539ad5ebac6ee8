"""The model behind `jaxepi forecast rsv`, and what is assumed of it before the data are seen.

Its people are a sample that stands for a whole state. The values are the same for every location.
"""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxepi as je

TARGET = "wk inc rsv hosp"
ATTACK_RATE, SEASONS = 0.5, 1
AUTUMN_DISPERSION = np.inf

_HOUSEHOLDS = (0.28, 0.35, 0.15, 0.12, 0.06, 0.04)  # by size from 1, roughly as in the United States
_CONTACTS = 5
_ONSET, _RECOVERY = 0.75, 0.5  # which make a generation about eight days
_SEASONALITY = 0.08  # highest on 1 January
_IMPORTED = 7e-5


def model(size: int) -> je.Model:
    """SEIR in households and on casual contacts, with seasons and imported cases, in steps of half a week."""
    sizes = np.random.default_rng(0).choice(np.arange(len(_HOUSEHOLDS)) + 1, size, p=_HOUSEHOLDS)
    people = je.Population({"household": np.arange(size).repeat(sizes)[:size]})

    def per_contact(sim: je.State) -> jax.Array:
        season = 1 + _SEASONALITY * jnp.cos(2 * jnp.pi * sim.day_of_year / 365.25)
        return sim.params.transmission * season * _RECOVERY / _CONTACTS

    def imported(sim: je.State) -> je.State:
        return sim.set(status="e", where=sim.chance(_IMPORTED, where=sim.is_in("s")))

    def admitted(sim: je.State) -> je.State:
        return sim.record(
            severe_flow=sim.params.severity * sim.count(sim.is_in("e", "i") & (sim.previous("status") == "s"))
        )

    return je.Model(
        people,
        layers={
            "home": je.household_layer(people),
            "community": je.fit_network(people, "edges", [size * _CONTACTS / 2], duration=1),
        },
        states=["s", "e", "i", "r"],
        parameters={"transmission": 0.85, "severity": 1.0, "initial_prevalence": 0.001},
        initial=[je.first_cases("i", share="initial_prevalence")],
        processes=[
            je.progression(je.Transition("e", "i", _ONSET), je.Transition("i", "r", _RECOVERY)),
            je.resimulate("community"),
            je.transmission("s", "e", infectious="i", inf_prob={"home": 0.1, "community": per_contact}),
            imported,
            admitted,
        ],
        name="rsv",
    )


def priors(*, known_scale: bool) -> dict[str, object]:
    """`transmission` is the casual contacts that a case would infect, and `severity` scales its admissions."""
    return {
        "transmission": je.Wander(stats.lognorm(0.12, scale=0.85), sd=0.03, every=2),
        "severity": je.Wander(stats.lognorm(0.25 if known_scale else 0.8), sd=0.02, every=2),
        "initial_prevalence": (2e-4, 4e-3),
    }
