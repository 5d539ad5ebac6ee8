"""Classes of similar people, and a bound on the log-odds of each pair of classes. Host code.

Candidate pairs are proposed at the bound and thinned to their exact rate, so the classes decide the cost of a draw and
never its law. Finer classes waste fewer candidates, and cost more to keep up where attributes change.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit

from jaxepi.network import features
from jaxepi.network.law import Custom, Distance, Factor, Linear, LogOdds, Main, Match, Mix, Number, Part
from jaxepi.population import Population

Binned = Factor | Number

_BIN_COUNTS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128)
_MOST_CLASSES = 128
_CLUSTER_LEVELS = 40
_MOST_CELLS = 2**22


@dataclass(frozen=True)
class Bins:
    """The binning of one feature: each person's bin, and the range of values in each bin."""

    of_people: np.ndarray
    low: np.ndarray
    high: np.ndarray

    def __len__(self) -> int:
        return len(self.low)


@dataclass(frozen=True)
class Partition:
    """Classes, as the product of each feature's bins with the first varying slowest.

    Attributes:
        bins: by feature.
        cluster: a factor with many levels that is only matched on, such as the household. Pairs within each of its
            levels are proposed apart from the rest.
        kinds: the classes within a level of the cluster: all of them, or 1. With 1, a large level would take the
            highest odds of any class, even if its own ties are forbidden or rare.
        bound: log-odds that no pair exceeds: for each ordered pair of classes, then of kinds in each level.
        pairs: how many ordered pairs of people each of those cells has.
        changing: whether people are sorted into the classes afresh at each step.
    """

    bins: Mapping[Binned, Bins]
    cluster: Factor | None
    kinds: int
    bound: np.ndarray
    pairs: np.ndarray
    changing: bool

    @property
    def classes(self) -> int:
        return math.prod(len(bins) for bins in self.bins.values())

    @property
    def candidates(self) -> float:
        """How many candidates a draw is expected to take."""
        return float(self.pairs @ np.logaddexp(0, self.bound)) / 2

    def crowding(self) -> tuple[float, float]:
        """Roughly, the mean number of copies of a pair that is drawn, and the mean probability of a tie over ties."""
        tie = expit(self.bound)
        ties = self.pairs @ tie
        return (2 * self.candidates / ties, float(self.pairs @ tie**2 / ties)) if ties > 0 else (1.0, 0.0)


def choose(
    odds: LogOdds, population: Population, eligible: np.ndarray, *, changing: bool, volatile: Factor | None, draws: int
) -> Partition:
    """The partition that makes `draws` draws cheapest.

    Args:
        odds: what is to be bounded.
        population: typical people.
        eligible: which of them may form ties.
        changing: whether the people or their attributes change.
        volatile: a feature that changes even if they do not. Classes that leave it out can then be fixed.
        draws: how many draws share one sorting of the people.
    """
    people = int(eligible.sum())

    def cost(option: Partition) -> float:
        """Nanoseconds on a CPU core, roughly."""
        classes = option.classes
        upkeep = people * (2 + (classes > 1) * (2.5 + classes / 20)) + 4 * len(option.bound) if option.changing else 0
        return upkeep + draws * option.candidates * (14 + 0.7 * math.log2(classes * option.kinds**4))

    options = [_descend(odds, population, eligible, changing, None if changing else volatile, cost)]
    if volatile is not None and not changing:
        options.append(_descend(odds, population, eligible, True, None, cost))
    return min(options, key=cost)


def _descend(
    odds: LogOdds,
    population: Population,
    eligible: np.ndarray,
    changing: bool,
    unbinned: Factor | None,
    cost: Callable[[Partition], float],
) -> Partition:
    """Coordinate descent over each feature's number of bins, coarsest features first."""
    cluster = _cluster(odds)
    inner = [part for part in odds.parts if isinstance(part, Match) and part.feature == cluster]
    outer: list[Any] = [part for part in odds.parts if part not in inner and not isinstance(part, Custom)]
    own = sum(max(x.coefficient * end for end in x.bounds) for x in odds.parts if isinstance(x, Custom))
    choices = {
        feature: _choices(feature, outer, population, eligible, changing)[: 1 if feature == unbinned else None]
        for feature in dict.fromkeys(part.feature for part in outer)
    }
    people = int(eligible.sum())
    level = None if cluster is None else features.host_levels(cluster, population)[eligible]

    def partitions(bins: Mapping[Binned, Bins]) -> Iterator[Partition]:
        shape = [len(each) for each in bins.values()]
        classes, label = math.prod(shape), class_of(bins, people)
        position = dict(zip(bins, np.indices(shape).reshape(len(shape), classes), strict=True))
        bound = np.full((classes, classes), odds.constant + own)
        for part in outer:
            bound += _bound(part, bins[part.feature])[np.ix_(position[part.feature], position[part.feature])]
        size = np.bincount(label, minlength=classes)
        pairs, cells = np.outer(size, size).ravel(), bound.ravel() + sum(part.otherwise for part in inner)
        if cluster is None or level is None:
            yield Partition(bins, None, 1, cells, pairs, changing)
            return
        for kinds in {1, classes if cluster.size * classes**2 <= _MOST_CELLS else 1}:
            size = np.bincount(level * kinds + label % kinds, minlength=cluster.size * kinds).reshape(-1, kinds)
            within = np.add.outer(sum(part.table for part in inner), bound if kinds > 1 else bound.max())
            both = size[:, :, None] * size[:, None]
            yield Partition(bins, cluster, kinds, np.append(cells, within), np.append(pairs, both), changing)

    best = next(partitions({feature: options[0] for feature, options in choices.items()}))
    improved = True
    while improved:
        improved = False
        for feature, options in sorted(choices.items(), key=lambda item: len(item[1])):
            others = best.classes // len(best.bins[feature])
            fitting = (bins for bins in options if others * len(bins) <= _MOST_CLASSES)
            tried = (each for bins in fitting for each in partitions({**best.bins, feature: bins}))
            if cost(cheapest := min(tried, key=cost)) < 0.99 * cost(best):
                best, improved = cheapest, True
    return best


def class_of(bins: Mapping[Binned, Bins], people: int) -> np.ndarray:
    """The class of each person who may form ties."""
    label = np.zeros(people, np.int64)
    for each in bins.values():
        label = label * len(each) + each.of_people
    return label


def _cluster(odds: LogOdds) -> Factor | None:
    favoured = [
        part.feature
        for part in odds.parts
        if isinstance(part, Match) and part.feature.size > _CLUSTER_LEVELS and part.table.max() > part.otherwise
    ]
    return max(favoured, key=lambda factor: factor.size, default=None)


def _choices(
    feature: Binned, parts: list[Part], population: Population, eligible: np.ndarray, changing: bool
) -> list[Bins]:
    """Ways to bin a feature, from a single bin up. A factor's bins are runs of neighbouring levels."""
    values: Any
    if isinstance(feature, Factor):
        values = features.host_levels(feature, population)[eligible]
        counts = [count for count in _BIN_COUNTS if count < feature.size] + [feature.size]
        # Levels are cut where their own effects differ most, and otherwise by repeated halving.
        effect = sum((part.table for part in parts if isinstance(part, Main) and part.feature == feature), 0.0)
        cut = np.arange(1, feature.size)
        jump = np.abs(np.diff(np.broadcast_to(np.maximum(effect, -50), feature.size))).round(1)
        cut = cut[np.lexsort((-(cut & -cut), -jump))]
        starts = [np.append(0, np.sort(cut[: count - 1])) for count in counts if count <= _MOST_CLASSES]
        return [Bins(np.searchsorted(s[1:], values, "right"), s, np.append(s[1:], feature.size) - 1) for s in starts]
    values = features.host_numbers(feature, population)[eligible].astype(np.float32)
    ordered = np.sort(values) if len(values) else np.zeros(1, np.float32)
    options = []
    for count in _BIN_COUNTS:
        # Bins have equal widths, so that compiled code finds a value's bin by arithmetic. If the values never change,
        # each bin's range is tightened to the values in it.
        cuts = np.linspace(ordered[0], ordered[-1], count + 1, dtype=np.float32)[1:-1]
        low, high = np.append(ordered[0], cuts), np.append(cuts, ordered[-1])
        if not changing:
            first = np.searchsorted(ordered, low)
            low, high = ordered[first], ordered[np.maximum(np.append(first[1:], len(ordered)) - 1, first)]
        options.append(Bins(np.searchsorted(cuts, values, "right"), low.astype(float), high.astype(float)))
    return options if ordered[-1] > ordered[0] else options[:1]


def _bound(part: Main | Mix | Match | Linear | Distance, bins: Bins) -> np.ndarray:
    """The largest value of a part, for each pair of its feature's bins."""
    match part:
        case Main():
            most = np.maximum.reduceat(part.table, bins.low)
            return most[:, None] + most
        case Mix():
            return np.maximum.reduceat(np.maximum.reduceat(part.table, bins.low, axis=0), bins.low, axis=1)
        case Match():
            within = np.maximum.reduceat(part.table, bins.low)
            within = np.where(bins.high > bins.low, np.maximum(within, part.otherwise), within)
            return np.where(np.eye(len(bins), dtype=bool), within, part.otherwise)
        case Linear():
            most = np.maximum(part.coefficient * bins.low, part.coefficient * bins.high)
            return most[:, None] + most
        case Distance():
            gap = bins.low[:, None] - bins.high if part.coefficient < 0 else bins.high[:, None] - bins.low
            return part.coefficient * np.maximum(np.maximum(gap, gap.T), 0) ** part.power
