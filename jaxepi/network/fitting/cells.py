"""The table that fitting works on: a row ("cell") for each kind of pair, with its change statistics."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from jaxepi.network import features
from jaxepi.network.fitting.profiles import crossed, list_pairs
from jaxepi.network.fitting.specification import Specification
from jaxepi.network.formula.terms import Counted, Edges, NodeMatch, Summed, spans
from jaxepi.network.law import Factor

# The most profiles and pairs, by whether the layer is dyad-dependent. Degree terms take a dense solve over the profiles
# at every Newton step, so they get fewer.
_MOST = {False: (1400, 1_000_000), True: (400, 500_000)}


@dataclass(frozen=True, eq=False)
class Cells:
    """Kinds of pair, and the profiles of people at their ends.

    Attributes:
        change: (cells, statistics) the change statistics of a tie; the columns of degree terms are empty.
        weight: (cells,) the number of pairs.
        a, b: (cells,) the profiles at the two ends.
        duration: (cells,) mean steps that a tie lasts.
        blocked: (cells,) whether a constraint forbids ties.
        kind: (cells,) a code shared by cells that differ only in sums of numbers, such as absdiff.
        count: (profiles,) the number of people.
        level: (profiles,) the level that degree terms read.
        profile: (members,) each person's profile.
        exact: whether the cells sum up all pairs exactly, or sample them.
    """

    change: sparse.csr_array
    weight: np.ndarray
    a: np.ndarray
    b: np.ndarray
    duration: np.ndarray
    blocked: np.ndarray
    kind: np.ndarray
    count: np.ndarray
    level: np.ndarray
    profile: np.ndarray
    exact: bool

    def where(self, kept: np.ndarray) -> "Cells":
        """The cells that a mask keeps."""
        if kept.all():
            return self
        rows = ("change", "weight", "a", "b", "duration", "blocked", "kind")
        return dataclasses.replace(self, **{name: getattr(self, name)[kept] for name in rows})

    def crowding(self, dynamic: bool) -> np.ndarray:
        """(cells,) the inverse of the largest share of pairs that can be tied, on average.

        A tie cannot end and form again in one step, so a pair rests for a step after each tie.
        """
        return 1 + 1 / self.duration if dynamic else np.ones(len(self.weight))

    def ends(self, label: np.ndarray, labels: int) -> sparse.csr_array:
        """(cells, labels) how many of a pair's ends have each label, given each profile's."""
        rows = np.tile(np.arange(len(self.a)), 2)
        columns = label[np.concatenate([self.a, self.b])]
        return sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=(len(self.a), labels))


def tabulate(specification: Specification, shift: float = 0.0, most: tuple[int, int] | None = None) -> Cells:
    """The cells of a layer. `most` limits the profiles and pairs, and another `shift` in [0, 1) samples other pairs."""
    population, members = specification.population, specification.members
    roles = _roles(specification)
    columns = {feature: features.host_values(feature, population)[members] for feature in roles}
    if any(getattr(term, "ordered", False) for term in specification.terms):
        roles[None], columns[None] = "number", members
    most_profiles, most_pairs = most or _MOST[specification.dependent]
    pairs = list_pairs(
        len(members),
        list(columns.values()),
        list(roles.values()),
        most_profiles=most_profiles,
        most_pairs=most_pairs,
        shift=shift,
    )
    separate = [list(roles)[position] for position in pairs.separate]
    size = len(pairs.weight)

    def counted(term: Counted) -> list[np.ndarray]:
        found = term.columns(columns[term.feature][pairs.i], columns[term.feature][pairs.j])
        return [np.where(pairs.apart, -1, found[0])] if term.feature in separate else found

    entries: list[tuple[int | np.ndarray, float | np.ndarray]] = []
    codes = []
    for term, span in spans(specification.terms):
        if isinstance(term, Edges):
            entries.append((span.start, 2 / len(members) if term.mean_degree else 1.0))
        elif isinstance(term, Summed):
            read = features.gathered(term.feature, columns.get)
            ends = (features.at(read, end(pairs.i, pairs.j)) for end in (np.minimum, np.maximum))
            values = np.asarray(term.value(*ends), float)
            if not np.isfinite(values).all():
                raise ValueError(f"Term {term.names[0]} is not finite for every pair of people.")
            entries.append((span.start, values))
        elif isinstance(term, Counted):
            found = counted(term)
            entries += [(span.start + np.maximum(column, 0), column >= 0) for column in found]
            codes += list(np.sort(found, axis=0) + 1)

    count = np.bincount(pairs.profile)
    level = np.zeros(len(count), int)
    level[pairs.profile] = specification.levels
    a, b = pairs.profile[pairs.i], pairs.profile[pairs.j]
    if specification.by is not None:
        codes += [np.minimum(level[a], level[b]), np.maximum(level[a], level[b])]
    blocked = np.zeros(size, bool)
    for block in specification.blocks:
        blocked |= counted(block)[0] >= 0
    durations = specification.durations
    duration = durations.values[np.zeros(size, int) if durations.term is None else counted(durations.term)[0] + 1]
    change = _matrix(entries, size, len(specification.names))
    kind = crossed(size, codes)
    return Cells(change, pairs.weight, a, b, duration, blocked, kind, count, level, pairs.profile, pairs.exact)


def _roles(specification: Specification) -> dict[Any, str]:
    roles: dict[Any, str] = {}
    for term in (*specification.terms, *specification.blocks, specification.durations.term):
        if isinstance(term, Summed):
            roles |= {each: "factor" if isinstance(each, Factor) else "number" for each in term.features}
        elif isinstance(term, NodeMatch):
            roles.setdefault(term.feature, "match")
        elif isinstance(term, Counted):
            roles[term.feature] = "factor"
    if specification.by is not None:
        roles[specification.by] = "keep"
    return roles


def _matrix(entries: list[tuple[int | np.ndarray, float | np.ndarray]], rows: int, columns: int) -> sparse.csr_array:
    """A matrix from (column, value) entries, each of which has one element a row."""
    index, data = np.zeros((rows, len(entries)), np.int32), np.zeros((rows, len(entries)))
    for place, (column, value) in enumerate(entries):
        index[:, place], data[:, place] = column, value
    starts = np.arange(rows + 1, dtype=np.int32) * len(entries)
    matrix = sparse.csr_array((data.ravel(), index.ravel(), starts), shape=(rows, columns))
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix
