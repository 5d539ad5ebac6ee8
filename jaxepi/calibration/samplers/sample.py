"""A weighted sample of whole runs, each with its parameters and the lineage from which it can be replayed."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from jaxepi.runs.lineage import Lineage
from jaxepi.runs.worlds import Worlds

_NEGLIGIBLE = 1e-6
_OF_A_DRAW = ("log_weight", "family", "loss", "checksum")


@dataclass(frozen=True, eq=False)
class Sample:
    """Draws from a posterior, or a filter's particles on their way to it. Arrays have an element for each.

    Attributes:
        values: by free parameter; for one that wanders, its first value.
        log_weight: unnormalised, so that the mean weight estimates the likelihood of the data so far.
        family: the number of the first draw that each descends from.
        loss: the loss that the weights already include.
        checksum: to verify that a replayed run is the same.
        lineage: a row for each replicate of each draw in turn.
        time: the last step of the runs.
        temperature: that of the weights.
        series, worlds, rows: while the runs are in memory: their outputs, their worlds, and each run's row in those.
    """

    values: Mapping[str, np.ndarray]
    log_weight: np.ndarray
    family: np.ndarray
    loss: np.ndarray
    checksum: np.ndarray
    lineage: Lineage
    time: int
    temperature: float = 1.0
    series: Mapping[str, np.ndarray] = field(default_factory=dict)
    worlds: Worlds | None = None
    rows: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.log_weight)

    @property
    def replicates(self) -> int:
        return len(self.lineage.numbers) // len(self)

    @property
    def weight(self) -> np.ndarray:
        return special.softmax(self.log_weight)

    @property
    def log_likelihood(self) -> float:
        return float(special.logsumexp(self.log_weight) - np.log(len(self)))

    @property
    def effective(self) -> float:
        """The effective number of independent draws, with a family counted as one."""
        return float(1 / (np.bincount(self.family, self.weight) ** 2).sum())

    def of(self, draws: np.ndarray, log_weight: Any = None) -> "Sample":
        """Some draws, which may repeat. By default they have equal weights, and the same likelihood."""
        runs = (draws[:, None] * self.replicates + np.arange(self.replicates)).ravel()
        return replace(
            self,
            values={name: x[draws] for name, x in self.values.items()},
            log_weight=np.broadcast_to(self.log_likelihood if log_weight is None else log_weight, len(draws)),
            **{name: getattr(self, name)[draws] for name in ("family", "loss", "checksum")},
            lineage=self.lineage.of(runs),
            series={name: x[runs] for name, x in self.series.items()},
            rows=None if self.rows is None else self.rows[runs],
        )

    def lean(self) -> "Sample":
        """Without its runs, and without the draws of negligible weight."""
        order = np.argsort(weight := self.weight)
        kept = np.sort(order[weight[order].cumsum() > _NEGLIGIBLE])
        return replace(self, series={}, worlds=None, rows=None).of(
            kept, self.log_weight[kept] + np.log(len(kept) / len(self))
        )

    def stored(self) -> dict[str, pd.DataFrame]:
        """Its tables, besides that of the values."""
        runs, stages = self.lineage.numbers.shape
        lineage = {"run": np.arange(runs).repeat(stages), "time": np.tile(self.lineage.times, runs)}
        lineage |= {"number": self.lineage.numbers.ravel()}
        lineage |= {f"path_{name}": x.ravel() for name, x in self.lineage.paths.items()}
        particles = {name: getattr(self, name) for name in _OF_A_DRAW}
        particles |= {f"value_{name}": x for name, x in self.values.items()}
        return {"particles": pd.DataFrame(particles), "lineage": pd.DataFrame(lineage)}

    @classmethod
    def restored(cls, tables: Mapping[str, pd.DataFrame], time: int, temperature: float) -> "Sample":
        """The sample that was stored."""
        particles, table = tables["particles"], tables["lineage"]
        times = table["time"].unique()
        columns = {name: x.to_numpy().reshape(-1, len(times)) for name, x in table.items()}
        paths = {name.removeprefix("path_"): x for name, x in columns.items() if name.startswith("path_")}
        values = {
            name.removeprefix("value_"): x.to_numpy() for name, x in particles.items() if name.startswith("value_")
        }
        log_weight, family, loss, checksum = (particles[name].to_numpy() for name in _OF_A_DRAW)
        return cls(
            values, log_weight, family, loss, checksum, Lineage(times, columns["number"], paths), time, temperature
        )


def pooled(first: Sample | None, second: Sample) -> Sample:
    """Two independent samples of one posterior as one, each in proportion to its effective size."""
    if first is None:
        return second.lean()
    both = first.lean(), second.lean()
    shares = np.array([each.effective for each in both]) / sum(each.effective for each in both)
    total = special.logsumexp([each.log_likelihood for each in both], b=shares) + np.log(sum(map(len, both)))
    times = np.union1d(*(each.lineage.times for each in both))
    one, other = (each.lineage.at(times) for each in both)
    paths = {name: np.concatenate([one.paths[name], other.paths[name]]) for name in one.paths}
    return Sample(
        {name: np.concatenate([each.values[name] for each in both]) for name in first.values},
        total + np.log(np.concatenate([share * each.weight for share, each in zip(shares, both, strict=True)])),
        np.append(both[0].family, both[0].family.max() + 1 + both[1].family),
        np.concatenate([each.loss for each in both]),
        np.concatenate([each.checksum for each in both]),
        Lineage(times, np.concatenate([one.numbers, other.numbers]), paths),
        first.time,
    )
