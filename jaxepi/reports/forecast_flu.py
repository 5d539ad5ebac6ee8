"""The model behind `jaxepi forecast flu`, and what is assumed of it before the data are seen.

Its people are a well-mixed sample that stands for a whole state. The values are the same for every location. They were
chosen for the scores of their forecasts in the three seasons from 2022-23, and are not estimates of influenza's own.
"""

import jax
import jax.numpy as jnp
from scipy import stats

import jaxepi as je

TARGET = "wk inc flu hosp"
ATTACK_RATE, SEASONS = 0.35, 3
AUTUMN_DISPERSION = 6.0  # Reporting was voluntary until November 2024.

_REPRODUCTION = 1.3
_RECOVERY = 0.7  # which makes a generation five days
_WANING = 0.03  # which stands for later strains too
_IMPORTED = 6e-5
_SEASONALITY = 0.1  # highest on 1 January
# Admissions rise with the gatherings of late December, and fall after the schools have been shut. Each is a change in
# transmission, and the days after 1 January at which it is greatest.
_HOLIDAYS, _HOLIDAY_DAYS = ((0.08, -5), (-0.21, 7)), 7
# The log of transmission strays from its usual value by chance, and is drawn back.
_STRAYING, _KEPT = 0.033, 0.96


def model(size: int) -> je.Model:
    """SIRS with seasons, the winter holidays, imported cases, and transmission that strays by chance."""

    def stray(sim: je.State) -> je.State:
        return sim.set(strayed=_KEPT * sim["strayed"] + _STRAYING * jax.random.normal(sim.key()))

    def infection(sim: je.State) -> jax.Array:
        day = (sim.day_of_year + 182) % 365.25 - 182
        usual = _REPRODUCTION * (1 + _SEASONALITY * jnp.cos(2 * jnp.pi * day / 365.25))
        for change, at in _HOLIDAYS:
            usual *= 1 + change * jnp.exp(-0.5 * ((day - at) / _HOLIDAY_DAYS) ** 2)
        return jnp.minimum(usual * jnp.exp(sim["strayed"]) * _RECOVERY * sim.mean(sim.is_in("i")) + _IMPORTED, 1)

    def admitted(sim: je.State) -> je.State:
        return sim.record(severe_flow=sim.params.severity * sim.count(sim.is_in("i") & (sim.previous("status") == "s")))

    moves = je.Transition("s", "i", infection), je.Transition("i", "r", _RECOVERY), je.Transition("r", "s", _WANING)
    return je.Model(
        je.Population(size=size),
        states=["s", "i", "r"],
        parameters={"severity": 1.0, "initial_prevalence": 0.001},
        variables={"strayed": 0.0},
        initial=[je.first_cases("i", share="initial_prevalence")],
        processes=[stray, je.progression(*moves), admitted],
        name="flu",
    )


def priors(*, known_scale: bool) -> dict[str, object]:
    """`severity` scales the admissions of a case. Its prior has heavy tails, since its walk stays within them."""
    return {
        "severity": je.Wander(stats.loglaplace(2.8 if known_scale else 1.8), sd=0.12, every=2),
        "initial_prevalence": (1e-4, 2e-3),
    }
