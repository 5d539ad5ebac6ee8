"""The people of the RSV model."""

import numpy as np

import jaxepi.api as je

AGES = ("adult", "elderly", "infant", "school", "young")
"""18-64, 65 and over, under 1, 5-17 and 1-4 years old."""

HOSP_RATES = {"adult": 0.005, "elderly": 0.030, "infant": 0.050, "school": 0.002, "young": 0.008}
"""Hospitalisations per infection."""

_SHARES = {"elderly": 0.17, "infant": 0.012, "school": 0.165, "young": 0.053}

# Each type's members, by the initial of their age group, and its share of households.
_HOUSEHOLDS = {
    "A": 0.18,
    "AA": 0.20,
    "E": 0.10,
    "EE": 0.10,
    "AYS": 0.04,
    "AAI": 0.03,
    "AAY": 0.05,
    "AAYS": 0.05,
    "AAS": 0.10,
    "AASS": 0.05,
    "AASE": 0.05,
    "AAA": 0.05,
}


def people_for(population: str | je.Population, size: int | None) -> je.Population:
    """The people that `rsv` was asked for."""
    if isinstance(population, je.Population):
        if size not in (None, population.size):
            raise ValueError(f"size is {size}, but the population has {population.size:,} people. Leave size out.")
        people = population
    elif population in ("shares", "households"):
        size = je.Population(size=2000 if size is None else size).size
        people = _from_shares(size) if population == "shares" else _from_households(size)
    else:
        raise ValueError(f'population must be "shares", "households" or a Population, not {population!r}.')
    found = tuple(np.unique(people["age"].astype(str)).tolist())
    if found != AGES:
        raise ValueError(
            f"rsv needs an attribute `age` with somebody in each of {AGES}, but the {people.size:,} people have "
            f"{found[:10]}. The smallest group is about 1% of the built-in populations, so they take a few hundred."
        )
    return people.assign(age=people["age"].astype(str))


def _from_shares(size: int) -> je.Population:
    counts = [round(share * size) for share in _SHARES.values()]
    return je.Population({"age": np.repeat(AGES, [size - sum(counts), *counts])})


def _from_households(size: int) -> je.Population:
    """Households drawn until there are enough people, the same ones each time. The last may be incomplete."""
    types = np.random.default_rng(0).choice(list(_HOUSEHOLDS), size, p=list(_HOUSEHOLDS.values()))
    by_initial = {age[0].upper(): age for age in AGES}
    household = np.repeat(np.arange(size), np.char.str_len(types))[:size]
    return je.Population({"age": [by_initial[member] for member in "".join(types)[:size]], "household": household})
