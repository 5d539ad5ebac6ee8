"""A weighted sample of whole runs, each with its parameters and the lineage from which it can be replayed."""

import functools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from jaxepi.runs.lineage import Lineage
from jaxepi.runs.worlds import Worlds

UNEVENNESS = "(unevenness)"

_NEGLIGIBLE = 1e-6
_OF_A_DRAW = ("log_weight", "family", "loss", "checksum")


class Stretch(NamedTuple):
    """What some runs did between two resamplings, up to the end of step `until`.

    Attributes:
        parents: each run's row in the stretch before.
        series: their (runs, steps) outputs, while those are in memory.
    """

    parents: np.ndarray
    lineage: Lineage
    series: Mapping[str, np.ndarray]
    until: int


@dataclass(frozen=True, eq=False)
class Sample:
    """Draws from a posterior, or a filter's particles on their way to it. Arrays have an element for each.

    Resampling copies no history. A run's past is found by following its parents back through the stretches.

    Attributes:
        values: by free parameter; for one that wanders, its first value.
        log_weight: unnormalised, so that the mean weight estimates the likelihood of the data so far.
        family: the number of the first draw that each descends from.
        loss: the loss that the weights already include, divided by `temperature`.
        checksum: to verify that a replayed run is the same.
        rows: for each replicate of each draw in turn, its row in the last stretch and in `worlds`.
        means: the weighted (steps,) means of some series, by which a later filter looks ahead; and under
            `UNEVENNESS`, that of the last filter's weights, as in `Guide`.
    """

    values: Mapping[str, np.ndarray]
    log_weight: np.ndarray
    family: np.ndarray
    loss: np.ndarray
    checksum: np.ndarray
    rows: np.ndarray
    stretches: tuple[Stretch, ...] = ()
    temperature: float = 1.0
    worlds: Worlds | None = None
    means: Mapping[str, np.ndarray] = field(default_factory=dict)

    @classmethod
    def begun(cls, values: Mapping[str, np.ndarray], log_weight: np.ndarray, replicates: int) -> "Sample":
        """Draws whose runs have not begun."""
        none = np.zeros(len(log_weight))
        return cls(values, log_weight, np.arange(len(none)), none, none, np.arange(len(none) * replicates))

    def __len__(self) -> int:
        return len(self.log_weight)

    @property
    def time(self) -> int:
        """The last step of the runs."""
        return self.stretches[-1].until if self.stretches else 0

    @property
    def replicates(self) -> int:
        return len(self.rows) // len(self)

    @functools.cached_property
    def weight(self) -> np.ndarray:
        return special.softmax(self.log_weight)

    @property
    def log_likelihood(self) -> float:
        return log_mean_exp(self.log_weight)

    @property
    def effective(self) -> float:
        """The effective sample size, with a family counted as one draw."""
        return effective_size(self.weight, self.family)

    @functools.cached_property
    def lineage(self) -> Lineage:
        """A row for each replicate of each draw in turn."""
        return self.lineage_after(0)

    def lineage_after(self, time: int) -> Lineage:
        """The same, from the stretch that has the step after `time`."""
        return Lineage.joined([stretch.lineage.of(rows) for stretch, rows in self._back(time)][::-1])

    @functools.cached_property
    def series(self) -> dict[str, np.ndarray]:
        """The (runs, steps) outputs; none unless they are in memory."""
        return self.series_after(0)

    def series_after(self, time: int, names: Sequence[str] | None = None) -> dict[str, np.ndarray]:
        """Some or all of the outputs, in the steps after `time`."""
        back = list(self._back(time))[::-1]
        return {
            name: np.hstack([stretch.series[name].take(rows, 0) for stretch, rows in back])[:, time - self.time :]
            for name in (back[0][0].series if names is None else names)
        }

    def ancestors(self, time: int) -> np.ndarray:
        """For each draw, a number that it shares with those whose runs were still the same in the step after `time`."""
        return list(self._back(time))[-1][1][:: self.replicates]

    def with_past(self, lineage: Lineage, series: Mapping[str, np.ndarray], until: int) -> "Sample":
        """The same draws, with runs that are one stretch and have no worlds."""
        rows = np.arange(len(lineage.numbers))
        return replace(self, rows=rows, stretches=(Stretch(rows, lineage, series, until),), worlds=None)

    def of_whole_runs(self, numbers: np.ndarray, series: Mapping[str, np.ndarray], until: int) -> "Sample":
        """The same draws, with runs that each kept one random stream throughout."""
        return self.with_past(Lineage(np.ones(1, int), numbers.reshape(-1, 1)), series, until)

    def of(self, draws: np.ndarray, log_weight: np.ndarray | None = None) -> "Sample":
        """Some draws, which may repeat. By default they have equal weights, and the same likelihood."""
        return replace(
            self,
            values={name: x[draws] for name, x in self.values.items()},
            log_weight=np.full(len(draws), self.log_likelihood) if log_weight is None else log_weight,
            **{name: getattr(self, name)[draws] for name in ("family", "loss", "checksum")},
            rows=self.rows.reshape(len(self), -1).take(draws, 0).ravel(),
        )

    def resampled(self, rng: np.random.Generator, count: int) -> "Sample":
        """`count` draws of equal weight."""
        return self.of(resample(rng, self.weight, count))

    def at(self, temperature: float) -> "Sample":
        """Weighted for another temperature."""
        with np.errstate(invalid="ignore"):
            log_weight = self.log_weight + self.loss * (1 / self.temperature - 1 / temperature)
        return replace(self, log_weight=np.where(self.loss < np.inf, log_weight, -np.inf), temperature=temperature)

    def lean(self) -> "Sample":
        """Without its outputs and worlds, and without the draws of negligible weight."""
        order = np.argsort(self.weight)
        kept = np.sort(order[self.weight[order].cumsum() > _NEGLIGIBLE])
        fewer = self.of(kept, self.log_weight[kept] + np.log(len(kept) / len(self)))
        return fewer.with_past(fewer.lineage, {}, self.time)

    def stored(self, prefix: str = "") -> dict[str, pd.DataFrame]:
        """Its tables, whose names begin with `prefix`."""
        runs, stages = self.lineage.numbers.shape
        lineage = {"run": np.arange(runs).repeat(stages), "time": np.tile(self.lineage.times, runs)}
        lineage |= {"number": self.lineage.numbers.ravel()}
        lineage |= {f"path_{name}": x.ravel() for name, x in self.lineage.paths.items()}
        particles = {name: getattr(self, name) for name in _OF_A_DRAW}
        particles |= {f"value_{name}": x for name, x in self.values.items()}
        tables = {"particles": particles, "lineage": lineage} | ({"means": dict(self.means)} if self.means else {})
        return {prefix + name: pd.DataFrame(columns) for name, columns in tables.items()}

    @classmethod
    def restored(cls, tables: Mapping[str, pd.DataFrame], time: int, temperature: float, prefix: str = "") -> "Sample":
        """The sample that was stored."""
        particles, table = tables[f"{prefix}particles"], tables[f"{prefix}lineage"]
        times = table["time"].unique()
        columns = {name: x.to_numpy().reshape(-1, len(times)) for name, x in table.items()}
        paths = {name.removeprefix("path_"): x for name, x in columns.items() if name.startswith("path_")}
        values = {
            name.removeprefix("value_"): x.to_numpy() for name, x in particles.items() if name.startswith("value_")
        }
        means = {name: x.to_numpy() for name, x in tables.get(f"{prefix}means", {}).items()}
        log_weight, family, loss, checksum = (particles[name].to_numpy() for name in _OF_A_DRAW)
        draws = cls(values, log_weight, family, loss, checksum, np.arange(0), temperature=temperature, means=means)
        return draws.with_past(Lineage(times, columns["number"], paths), {}, time)

    def _back(self, time: int) -> Iterator[tuple[Stretch, np.ndarray]]:
        """The stretches that end after step `time`, from the last to the first, with each run's row in them."""
        rows = self.rows
        for stretch in reversed(self.stretches):
            if stretch.until <= time:
                return
            yield stretch, rows
            rows = stretch.parents[rows]


def pooled(samples: Sequence[Sample], shares: np.ndarray | None = None) -> Sample:
    """Independent samples of one posterior as one, by default each in proportion to its effective size."""
    parts = np.array([each.effective for each in samples]) if shares is None else shares
    parts = parts / parts.sum()
    total = special.logsumexp([each.log_likelihood for each in samples], b=parts) + np.log(sum(map(len, samples)))
    times = np.unique(np.concatenate([each.lineage.times for each in samples]))
    lineages = [each.lineage.at(times) for each in samples]
    paths = {name: np.concatenate([each.paths[name] for each in lineages]) for name in lineages[0].paths}
    firsts = np.cumsum([0, *(each.family.max() + 1 for each in samples[:-1])])
    guiding = [(part, each.means) for part, each in zip(parts, samples, strict=True) if each.means]
    with np.errstate(divide="ignore"):
        log_weight = total + np.log(np.concatenate([x * each.weight for x, each in zip(parts, samples, strict=True)]))
    draws = Sample(
        {name: np.concatenate([each.values[name] for each in samples]) for name in samples[0].values},
        log_weight,
        np.unique(
            np.concatenate([x + each.family for x, each in zip(firsts, samples, strict=True)]), return_inverse=True
        )[1],
        np.concatenate([each.loss for each in samples]),
        np.concatenate([each.checksum for each in samples]),
        np.arange(0),
        temperature=samples[0].temperature,
        means={
            name: np.average([means[name] for _, means in guiding], 0, [part for part, _ in guiding])
            for name in (guiding[0][1] if guiding else ())
        },
    )
    return draws.with_past(
        Lineage(times, np.concatenate([each.numbers for each in lineages]), paths), {}, samples[0].time
    )


def resample(rng: np.random.Generator, weights: np.ndarray, count: int) -> np.ndarray:
    """Row numbers in proportion to their weights, by systematic resampling."""
    ends = np.cumsum(weights)
    reached = np.floor(ends / ends[-1] * count + rng.random()).astype(np.intp).clip(max=count)
    return np.arange(len(ends)).repeat(np.diff(reached, prepend=0))


def effective_size(weight: np.ndarray, group: np.ndarray) -> float:
    """The effective number of independent groups among some draws, whose weights sum to 1."""
    return float(1 / (np.bincount(group, weight) ** 2).sum())


def log_mean_exp(values: np.ndarray) -> float:
    """The log of the mean of the exponentials, without overflow."""
    return float(np.log(np.exp(values - (most := values.max())).mean()) + most)
