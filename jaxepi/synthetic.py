"""Making up a population with ages, regions, households, schools and workplaces."""

import numbers
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from jaxepi import bands, checks
from jaxepi.population import Population

_ADULT, _GENERATION = 18, 29  # years
_SCHOOLS = ((5, 12), (12, 18))
_RETIRED, _EMPLOYED, _WORKPLACE_SIZE = 65, 0.75, 20

# These give about the households of the United States from its ages: 30% of one person, and a mean of 2.4.
_SIBLINGS, _TWO_PARENTS, _COUPLES, _LODGERS = 1.85, 0.72, 0.5, 0.22
_MOST_PARENTS = 0.45  # the share of people of a parent's age who can head a family


def synthetic_population(
    size: int,
    ages: pd.Series | Mapping[float, float] | Mapping[str, float],
    *,
    oldest: float | None = None,
    household_size: float | None = None,
    school_size: int = 300,
    seed: int = 0,
    regions: int | Sequence[float] | pd.Series | Mapping[str, float] | None = None,
    workplace_size: int | None = None,
) -> Population:
    """People of some ages, in plausible households and schools; and if asked, in regions and workplaces.

    Children live with their siblings and one or two adults a generation older. Other adults live alone, in couples of
    like ages, or with another generation. Children of 5 to 11, and of 12 to 17, go to school with their siblings.
    Three in four people of 18 to 64 have a workplace. Every region has the same ages, and its own households, schools
    and workplaces.

    Args:
        size: the number of people.
        ages: the number or share of people in each band, by its label or its lower bound in years, as
            `readers.age_distribution` gives it.
        oldest: where the last band ends. By default that is as its label says, and an open one thins out towards 100.
        household_size: the mean; by default what follows from the ages, which is larger where children are many.
        school_size: the mean number of pupils in a primary school. Secondary schools have twice as many.
        seed: the same seed gives the same people.
        regions: the number or share of people in each, as a list or by name, scaled to add up to `size`; or how many
            equal regions there are.
        workplace_size: the mean number of workers. With regions it is 20 by default. Sizes vary widely.

    Returns:
        People with `age` in years, `household` and `school` as numbers from 0, and `pupil`. `school` is -1 for those
        who are not pupils. With `regions` they have a categorical `region`. With `regions` or `workplace_size` they
        have `workplace`, which is -1 for none. No number is used in two regions.

    Examples:
        >>> people = je.synthetic_population(1000, {0: 22, 18: 61, 65: 17})
        >>> people.attributes
        ('age', 'household', 'school', 'pupil')
        >>> people = je.synthetic_population(1000, {0: 22, 18: 61, 65: 17}, regions={"north": 0.3, "south": 0.7})
        >>> people.to_frame().groupby("region", observed=True).size().to_dict()
        {'north': 300, 'south': 700}
    """
    size, school_size = checks.whole_number("size", size, 1), checks.whole_number("school_size", school_size, 1)
    if household_size is not None and not (isinstance(household_size, numbers.Real) and household_size >= 1):
        raise ValueError(f"household_size is the mean number of people, from 1 up, not {household_size!r}.")
    if workplace_size is not None:
        workplace_size = checks.whole_number("workplace_size", workplace_size, 1)
    elif regions is not None:
        workplace_size = _WORKPLACE_SIZE
    rng = np.random.default_rng(checks.seed(seed))
    sizes, parts = _regions(1 if regions is None else regions, size), []
    everybody = _ages(ages, oldest, np.concatenate([(np.arange(n) + rng.random(n)) / n for n in sizes]))
    for name, age in zip(sizes.index, np.split(everybody, sizes.cumsum().to_numpy()[:-1]), strict=True):
        try:
            household = _households(age, household_size, rng)
        except ValueError as error:
            if regions is None:
                raise
            raise ValueError(f"In region {name!r}, of size {len(age):,}: {error}") from None
        household = rng.permutation(household.max() + 1)[household]
        order = np.lexsort((-age, household))
        age, household = age[order], household[order]
        parts.append({"age": age, "household": household, "school": _schools(age, household, school_size, rng)})
        if workplace_size is not None:
            parts[-1]["workplace"] = _workplaces(age, workplace_size, rng)
    columns = {name: _joined([part[name] for part in parts]) for name in parts[0] if name != "age"}
    columns = {"age": np.concatenate([part["age"] for part in parts]), **columns, "pupil": columns["school"] >= 0}
    if regions is not None:
        columns["region"] = pd.Categorical.from_codes(np.arange(len(sizes)).repeat(sizes), sizes.index)
    return Population(columns)


def _regions(given: object, size: int) -> pd.Series:
    """The whole number of people in each region, by its name."""
    if isinstance(given, numbers.Real):
        given = np.ones(checks.whole_number("regions, as a number of equal ones,", given, 1, size))
    named = pd.Series(dict(given) if isinstance(given, Mapping) else given)
    shares = pd.to_numeric(named, errors="coerce").to_numpy(float, na_value=np.nan)
    if not (len(shares) and np.isfinite(shares).all() and (shares > 0).all()):
        raise ValueError('regions needs a number or share of people above 0 for each, as in {"north": 3, "south": 7}.')
    if named.index.has_duplicates or named.index.nlevels > 1 or named.index.hasnans:
        raise ValueError("regions needs one name for each region, and no name twice.")
    exact = shares * size / shares.sum()
    sizes = np.floor(exact).astype(int)
    sizes[np.argsort(sizes - exact, kind="stable")[: size - sizes.sum()]] += 1  # by the largest remainders
    names = named.index.tolist()
    if not sizes.all():
        raise ValueError(
            f"Region {names[sizes.argmin()]!r} would have none of {size:,} people. Make more, or merge it."
        )
    return pd.Series(sizes, names)


def _joined(parts: list[np.ndarray]) -> np.ndarray:
    """Regions' own numbers from 0, end to end, with each region's following on from the last's. -1 stays."""
    firsts = np.cumsum([0, *(part.max() + 1 for part in parts)])
    return np.concatenate([np.where(part < 0, -1, part + first) for part, first in zip(parts, firsts, strict=False)])


def _schools(age: np.ndarray, household: np.ndarray, mean: int, rng: np.random.Generator) -> np.ndarray:
    """Each person's school, from 0, or -1. `household` is in rising order."""
    school = np.full(len(age), -1)
    for stage, (low, high) in enumerate(_SCHOOLS):
        if len(pupils := np.flatnonzero((age >= low) & (age < high))):
            shares = rng.gamma(12, size=max(round(len(pupils) / mean / (1 + stage)), 1)).cumsum()
            first_sibling = np.searchsorted(household[pupils], household[pupils])
            places = np.searchsorted(shares / shares[-1], first_sibling / len(pupils))
            school[pupils] = school.max() + 1 + np.unique(places, return_inverse=True)[1]
    return school


def _workplaces(age: np.ndarray, mean: int, rng: np.random.Generator) -> np.ndarray:
    """Each person's workplace, from 0, or -1. Each has one worker, and a lognormal share of the rest."""
    workplace, able = np.full(len(age), -1), np.flatnonzero((age >= _ADULT) & (age < _RETIRED))
    if len(workers := rng.permutation(able)[: round(_EMPLOYED * len(able))]):
        shares = rng.lognormal(size=max(round(len(workers) / mean), 1))
        sizes = 1 + rng.multinomial(len(workers) - len(shares), shares / shares.sum())
        workplace[workers] = np.arange(len(sizes)).repeat(sizes)
    return workplace


def _ages(given: object, oldest: float | None, quantiles: np.ndarray) -> np.ndarray:
    # A short Series indexed 0, 1, 2, ... has probably lost its labels, unless they are called ages.
    counted = isinstance(given, pd.Series) and given.index.equals(pd.RangeIndex(len(given))) and len(given) < 50
    if not isinstance(given, pd.Series | Mapping) or counted and str(pd.Series(given).index.name).lower() != "age":
        raise TypeError("ages needs the lower bound of each band as its label, as in {0: 22, 18: 61, 65: 17}.")
    sizes = given if isinstance(given, pd.Series) else pd.Series(given)
    found = bands.of_table(sizes, "The labels of ages must be bands or lower bounds in years")
    for label, band in zip(sizes.index, found, strict=True):
        if not 0 <= band.low <= bands.OLDEST:
            raise ValueError(f"{label} is not an age in years. If it is a code for all or unknown ages, leave it out.")
    order = sorted(range(len(found)), key=found.__getitem__)
    low, people = np.array([found[at].low for at in order]), pd.to_numeric(sizes).to_numpy(float)[order]
    if not (np.isfinite(people).all() and (people >= 0).all() and people.any()):
        raise ValueError("ages needs a number of people, from 0 up, for each band, and somebody in one of them.")
    if oldest is not None and not oldest > low[-1]:
        raise ValueError(f"oldest must be above {low[-1]:g}, where the last band starts, not {oldest!r}.")
    if oldest is None and max(found).high < np.inf:
        oldest = max(found).high
    through = np.append(0, people.cumsum() / people.sum())
    band = np.minimum(np.searchsorted(through, quantiles, "right") - 1, np.flatnonzero(people)[-1])
    share = (quantiles - through[band]) / np.diff(through)[band]
    if oldest is None:
        oldest, share = max(100, low[-1] + 5), np.where(band == len(low) - 1, 1 - np.sqrt(np.abs(1 - share)), share)
    return low[band] + share * np.diff(low, append=oldest)[band]


def _households(age: np.ndarray, mean: float | None, rng: np.random.Generator) -> np.ndarray:
    """Each person's household, from 0. `age` is in rising order."""
    household, children = np.full(len(age), -1), np.flatnonzero(age < _ADULT)
    if len(children) == len(age):
        raise ValueError(f"Households need adults, and all these people are under {_ADULT}.")

    def unhoused() -> np.ndarray:
        return np.flatnonzero(household < 0)

    def house_near(wanted: np.ndarray, homes: np.ndarray) -> None:
        """Put one unhoused person in each of `homes`, as near as possible to the age `wanted` for it."""
        free, order = unhoused(), np.argsort(wanted)
        rank = np.arange(len(order))
        place = np.maximum.accumulate(np.searchsorted(age[free], wanted[order]) - rank)
        household[free[np.minimum(place, len(free) - len(order)) + rank]] = homes[order]

    most = max(int(_MOST_PARENTS * ((age >= 20) & (age < 60)).sum()), 1)
    families = min(int(np.ceil(len(children) / _SIBLINGS)), most)
    # Where children are many, siblings span more years, parents start younger, and fewer adults set up house alone.
    crowding = max(len(children) / max(families, 1) / _SIBLINGS, 1)
    if families:
        siblings = 1 + rng.multinomial(len(children) - families, np.full(families, 1 / families))
        order = np.argsort(age[children] + rng.normal(0, 3 * crowding, len(children)))
        household[children[order]] = np.arange(families).repeat(siblings)
        eldest = pd.Series(age[children]).groupby(household[children]).max().to_numpy()
        parent = eldest + _ADULT + rng.gamma(3.5, (_GENERATION - _ADULT - 1) / 3.5, families) / crowding**2
        house_near(parent, np.arange(families))
        both = np.flatnonzero(rng.random(families) < _TWO_PARENTS)[: len(unhoused())]
        house_near(parent[both] + rng.normal(2, 2.5, len(both)), both)

    others = unhoused()
    homes = int(np.ceil(len(others) * (1 - _LODGERS) ** crowding**2 / (1 + _COUPLES)))
    if mean is not None:
        homes = max(round(len(age) / mean), 1) - families
        if not 0 <= homes <= len(others):
            raise ValueError(
                f"With these ages, household_size can be from {len(age) / (families + len(others)):.2f} to "
                f"{len(age) / max(families, 1):.2f}, not {mean}."
            )
    couples = min(round(homes * _COUPLES), len(others) - homes)
    # The young, and then the very old, are the likeliest to live with another generation.
    leaning = np.select([age[others] < 25, age[others] < 30, age[others] >= 80], [20, 4, 2], 1)
    heads, lodgers = np.split(others[np.argsort(leaning / rng.exponential(size=len(others)))], [homes + couples])
    paired, alone = np.split(rng.permutation(heads), [2 * couples])
    household[paired[np.argsort(age[paired] + rng.normal(0, 2.5, len(paired)))]] = families + np.arange(couples).repeat(
        2
    )
    household[alone] = families + couples + np.arange(len(alone))
    hosts = np.flatnonzero((household >= 0) & (age >= _ADULT))
    wanted = age[lodgers] + np.where(age[lodgers] < 50, _GENERATION, -_GENERATION) + rng.normal(0, 5, len(lodgers))
    # If no host is as old or as young as a lodger needs, the host is drawn at random, so that such lodgers do not all
    # join one household.
    beyond = (wanted < age[hosts[0]]) | (wanted > age[hosts[-1]])
    place = np.where(beyond, rng.integers(len(hosts), size=len(wanted)), np.searchsorted(age[hosts], wanted))
    household[lodgers] = household[hosts[place]]
    return household
