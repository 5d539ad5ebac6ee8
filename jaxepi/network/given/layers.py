"""Layers that need no fit: a fixed network, households, and recorded contacts. Host code."""

from functools import cached_property

import numpy as np
import pandas as pd

from jaxepi import checks
from jaxepi.network.edges import EdgeList, pairs_of, warn_of_unread
from jaxepi.network.features import names_group
from jaxepi.network.given.dynamics import CliqueDynamics, FixedDynamics, RecordedDynamics
from jaxepi.network.index import TieIndex, index_of
from jaxepi.network.layer import Dynamics, Layer, Rule, Setting
from jaxepi.population import Population, complete, encode, labels, require_population

_MOST_TIES = 2**29


def fixed_layer(population: Population, edges: EdgeList) -> Layer:
    """A network that does not change, except that a departure ends a person's ties.

    Args:
        population: the people.
        edges: pairs of ids, with each tie once: an (m, 2) array, a DataFrame, or an undirected NetworkX graph.

    Examples:
        >>> je.fixed_layer(je.Population(size=4), [(0, 1), (1, 2), (2, 3)])
        Fixed layer: 3 ties among 4 people
    """
    return Layer(_FixedRule(population, pairs_of(population, edges)))


def household_layer(population: Population, attribute: str = "household") -> Layer:
    """Ties between all who share a value of `attribute`, kept complete as people arrive, leave or move.

    Args:
        population: the people.
        attribute: whole numbers or text. A negative number means no household.

    Examples:
        >>> je.household_layer(je.Population({"household": [0, 0, 0, 1, 1, -1]}))
        Household layer by 'household': 2 households, 4 ties
    """
    require_population(population)
    column = complete(population, attribute)
    if column.dtype.kind == "b" or (np.asarray(column).dtype.kind == "f" and (np.asarray(column) % 1).any()):
        raise ValueError(f"Attribute {attribute!r} must hold whole numbers or text, to name households.")
    return Layer(_HouseholdRule(population, attribute))


def recorded_layer(population: Population, contacts: pd.DataFrame, *, repeat: bool = False) -> Layer:
    """A recorded sequence of networks. A pair that is listed several times in a step is one tie.

    Args:
        population: the people.
        contacts: the columns `time` (the step, from 1), `a` and `b` (ids).
        repeat: whether the recording starts again after its last step. If not, a longer run is refused.

    Examples:
        >>> contacts = pd.DataFrame({"time": [1, 1, 2], "a": [0, 1, 0], "b": [1, 2, 2]})
        >>> je.recorded_layer(je.Population(size=3), contacts, repeat=True)
        Recorded layer: 3 contacts among 3 people over 2 steps, repeated
    """
    require_population(population)
    contacts = pd.DataFrame(contacts)
    for name in ("time", "a", "b"):
        checks.require_known("column", name, list(contacts.columns))
    warn_of_unread([name for name in contacts if name not in ("time", "a", "b", "records")])
    time = pd.to_numeric(contacts["time"], errors="coerce").to_numpy(float, na_value=np.nan)
    if not (len(time) and ((time >= 1) & (time <= 10**7) & (time % 1 == 0)).all()):
        raise ValueError(
            "A recording needs contacts, whose times are whole numbers of steps from 1, up to ten million."
        )
    rows = np.unique(
        np.column_stack([time.astype(int), pairs_of(population, contacts[["a", "b"]], once=False)]), axis=0
    )
    return Layer(_RecordedRule(population, rows.astype(np.int32), bool(repeat)))


class _FixedRule(Rule):
    resimulated = scales = False

    def __init__(self, population: Population, pairs: np.ndarray) -> None:
        self.population, self._pairs = population, pairs

    @property
    def content(self) -> object:
        return self._pairs

    @cached_property
    def _index(self) -> TieIndex | None:
        return index_of(self._pairs, self.population.size)

    def dynamics(self, setting: Setting) -> Dynamics:
        return FixedDynamics(self._pairs, setting.memory, self._index)

    def __repr__(self) -> str:
        return f"Fixed layer: {len(self._pairs):,} ties among {self.population.size:,} people"


class _HouseholdRule(Rule):
    resimulated = False

    def __init__(self, population: Population, attribute: str) -> None:
        self.population, self._attribute, self.attributes = population, attribute, (attribute,)

    @property
    def content(self) -> object:
        return self._attribute

    def _members(self, population: Population) -> tuple[np.ndarray, np.ndarray]:
        """Those who have a household, in order of household and then of row; and each household's size."""
        household, levels = encode(population, self._attribute), labels(population).get(self._attribute)
        housed = np.flatnonzero(household >= 0 if levels is None else names_group(levels)[household])
        return housed[np.argsort(household[housed], kind="stable")], np.unique(household[housed], return_counts=True)[1]

    def dynamics(self, setting: Setting) -> Dynamics:
        known = self._attribute in setting.population.attributes
        members, size = self._members(setting.population if known else self.population)
        ties, people = int(size @ (size - 1)) // 2, setting.population.size
        if ties > _MOST_TIES:
            raise ValueError(f"Households by {self._attribute!r} make {ties:,} ties; the largest has {size.max():,}.")
        changing = setting.open or self._attribute in setting.changing
        index = None if changing else index_of(_pairs_within(members, size), people)
        return CliqueDynamics(self._attribute, people, ties, changing, setting.memory, index)

    def __repr__(self) -> str:
        size = self._members(self.population)[1]
        return f"Household layer by {self._attribute!r}: {len(size):,} households, {size @ (size - 1) // 2:,} ties"


class _RecordedRule(Rule):
    scales = False

    def __init__(self, population: Population, rows: np.ndarray, repeat: bool) -> None:
        self.population, self._rows, self._repeat = population, rows, repeat

    @property
    def content(self) -> object:
        return self._rows, self._repeat

    def dynamics(self, setting: Setting) -> Dynamics:
        first = np.searchsorted(self._rows[:, 0], np.arange(1, self._rows[-1, 0] + 2)).astype(np.int32)
        table = pd.DataFrame(self._rows, columns=["time", "a", "b"])
        # Within a spell of consecutive steps, the time less the pair's row count is constant, so it identifies the
        # spell.
        spells = table.groupby(["a", "b", table["time"] - table.groupby(["a", "b"]).cumcount()])
        rows = np.column_stack([self._rows[:, 1:], spells.cumcount(), spells.cumcount(ascending=False)])
        rows = rows[np.lexsort((rows[:, 2] > 0, self._rows[:, 0]))].astype(np.int32)
        return RecordedDynamics(rows, first, int(np.diff(first).max()), self._repeat, setting.memory)

    def __repr__(self) -> str:
        steps = f"{self._rows[-1, 0]:,} steps" + (", repeated" if self._repeat else "")
        return f"Recorded layer: {len(self._rows):,} contacts among {self.population.size:,} people over {steps}"


def _pairs_within(members: np.ndarray, size: np.ndarray) -> np.ndarray:
    """Every pair of `members` who are in one of the consecutive groups of these sizes."""
    earlier = np.arange(len(members)) - np.repeat(np.cumsum(size) - size, size)
    later = np.repeat(np.arange(len(members)), earlier)
    former = later - (np.cumsum(earlier)[later] - np.arange(len(later)))
    return np.stack([members[former], members[later]], 1).astype(np.int32)
