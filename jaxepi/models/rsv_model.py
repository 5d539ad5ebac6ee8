"""RSV in five age groups on two layers, after the teaching model in the EpiModel Gallery.

The values are illustrative. The products are modelled as blocking infection, although their trials measured severe
disease.
"""

from collections.abc import Callable, Mapping

import jax

import jaxepi.api as je
from jaxepi.models.rsv_people import AGES, people_for

# For each layer: its duration; each group's weight, where `edges` is half the sum of count times weight; and the ties
# in some cells, as a multiple of one group's count.
LAYERS: dict[str, tuple[int, Mapping[str, int], Mapping[str, tuple[float, str]]]] = {
    "family": (
        120,
        {"adult": 3, "elderly": 2, "infant": 2, "school": 3, "young": 3},
        {
            "adult.adult": (0.5, "adult"),
            "adult.infant": (2, "infant"),
            "adult.school": (1.5, "school"),
            "adult.young": (1.7, "young"),
            "elderly.elderly": (0.5, "elderly"),
            "school.school": (0.25, "school"),
        },
    ),
    "community": (
        1,
        {"adult": 6, "elderly": 3, "infant": 1, "school": 8, "young": 5},
        {
            "adult.adult": (1.5, "adult"),
            "elderly.elderly": (0.75, "elderly"),
            "school.school": (2.5, "school"),
            "young.young": (1.25, "young"),
            "adult.school": (0.5, "school"),
        },
    ),
}
_CELLS = [f"{first}.{second}" for column, second in enumerate(AGES) for first in AGES[: column + 1]]


def rsv(*, size: int | None = None, refine: bool = True, population: str | je.Population = "shares") -> je.Model:
    """One season of RSV, 120 days long, with products for infants and the elderly, and restrictions.

    Args:
        size: the number of people; 2,000 by default. The networks' targets scale with it.
        refine: as for `fit_network`. False gives EpiModel's approximation.
        population: "shares", for fixed shares of the age groups; "households", for ages drawn from household types,
            with an attribute `household`; or your own people, whose `age` is adult, elderly, infant, school or young.

    Examples:
        >>> model = je.models.rsv(size=500)
        >>> list(model.scenarios)
        ['none', 'elderly_vax', 'infant_proph', 'both', 'npi']
    """
    people = people_for(population, size)
    return je.Model(
        people,
        layers={name: _layer(people, refine, *spec) for name, spec in LAYERS.items()},
        states=["s", "e", "ip", "is", "ia", "r"],
        attributes={
            "elderly_vax": _covered("elderly", "elderly_vax"),
            "infant_proph": _covered("infant", "infant_proph"),
        },
        parameters={
            "inf_prob_family": 0.05,
            "inf_prob_community": je.probability(0.018),
            "asymp_inf_mult": 0.5,
            "ei_rate": 1 / 4,
            "ip_rate": 1 / 2,
            "ir_rate": 1 / 7,
            "asymp_prob": 0.3,
            "elderly_vax_coverage": 0,
            "elderly_vax_efficacy": je.probability(0.75),
            "infant_proph_coverage": 0,
            "infant_proph_efficacy": je.probability(0.70),
            "npi_start": -1,
            "npi_end": -1,
            "npi_contact_mult": je.probability(0.7),
            "npi_mask_efficacy": je.probability(0.4),
            "initial_prevalence": 0.005,
        },
        initial=[je.first_cases("ip", share="initial_prevalence")],
        processes=[
            je.resimulate(),
            je.transmission(
                "s",
                "e",
                infectious=["ip", "is", "ia"],
                inf_prob={
                    "family": "inf_prob_family",
                    "community": je.during("npi_start", "npi_end", _masked, otherwise="inf_prob_community"),
                },
                contact_prob={"community": je.during("npi_start", "npi_end", "npi_contact_mult")},
                infectivity={"ia": "asymp_inf_mult"},
                susceptibility=_unprotected,
            ),
            je.progression(
                je.Transition("e", "ip", "ei_rate", flow="ei_flow"),
                je.Transition(
                    "ip", {"is": None, "ia": "asymp_prob"}, "ip_rate", flow={"is": "ips_flow", "ia": "ipa_flow"}
                ),
                je.Transition(["is", "ia"], "r", "ir_rate", flow="ir_flow"),
                from_start=True,
            ),
        ],
        outputs={"i_num": je.count("ip", "is", "ia"), "cuminf": je.count("e", "ip", "is", "ia", "r", by="age")},
        scenarios={
            "none": {},
            "elderly_vax": {"elderly_vax_coverage": 0.7},
            "infant_proph": {"infant_proph_coverage": 0.8},
            "both": {"elderly_vax_coverage": 0.7, "infant_proph_coverage": 0.8},
            "npi": {"npi_start": 20, "npi_end": 80},
        },
        steps=120,
        name="rsv",
    )


def _layer(
    people: je.Population,
    refine: bool,
    duration: int,
    weights: Mapping[str, int],
    cells: Mapping[str, tuple[float, str]],
) -> je.Layer:
    count = {age: int((people["age"] == age).sum()) for age in AGES}
    edges = round(sum(count[age] * weight for age, weight in weights.items()) / 2)
    targets = [edges, *(round(multiple * count[age]) for multiple, age in cells.values())]
    numbers = ", ".join(str(_CELLS.index(cell) + 1) for cell in cells)
    formation = f'edges + nodemix("age", levels2 = c({numbers}))'
    return je.fit_network(people, formation, targets=targets, duration=duration, refine=refine)


def _covered(age: str, product: str) -> Callable[[je.State], jax.Array]:
    return lambda sim: sim.chance(sim.params[f"{product}_coverage"], where=sim["age"] == age)


def _unprotected(sim: je.State) -> jax.Array:
    params = sim.params
    return 1 - sim["elderly_vax"] * params.elderly_vax_efficacy - sim["infant_proph"] * params.infant_proph_efficacy


def _masked(sim: je.State) -> jax.Array:
    return sim.params.inf_prob_community * (1 - sim.params.npi_mask_efficacy)
