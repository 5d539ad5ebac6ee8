"""What is needed to replay runs: their parameters, and the random stream that they used in each stage."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxepi.arrays.random import Stream
from jaxepi.dates import Calendar
from jaxepi.storage import Manifest


@dataclass(frozen=True, eq=False)
class Lineage:
    """The random streams and parameter values of some runs, in each stage between resamplings.

    Attributes:
        times: (stages,) the step at which each begins, from 1 and rising.
        numbers: (runs, stages) the replicate whose random numbers the run had.
        paths: by parameter that wanders, its (runs, stages) values.
    """

    times: np.ndarray
    numbers: np.ndarray
    paths: Mapping[str, np.ndarray] = field(default_factory=dict)

    @classmethod
    def joined(cls, parts: Sequence["Lineage"]) -> "Lineage":
        """The same runs' lineages in successive stages, end to end."""
        paths = {name: np.hstack([each.paths[name] for each in parts]) for name in parts[0].paths}
        return cls(np.concatenate([each.times for each in parts]), np.hstack([each.numbers for each in parts]), paths)

    def of(self, runs: np.ndarray) -> "Lineage":
        """The lineage of some of the runs, which may repeat."""
        return Lineage(self.times, self.numbers[runs], {name: x[runs] for name, x in self.paths.items()})

    def at(self, times: np.ndarray) -> "Lineage":
        """The same lineage, with stages that begin at these times."""
        stage = np.searchsorted(self.times, times, "right") - 1
        return Lineage(times, self.numbers[:, stage], {name: x[:, stage] for name, x in self.paths.items()})

    def streams(self, seed: int) -> np.ndarray:
        """(runs, stages, 2) the keys of their random numbers."""
        return np.stack(Stream.of_replicates(seed, self.numbers), -1)


def new_numbers(rng: np.random.Generator, runs: int) -> np.ndarray:
    """Numbers for new random streams, far from those of `simulate`'s replicates, and almost surely from all others."""
    return rng.integers(2**40, 2**62) + np.arange(runs)


class Walk(NamedTuple):
    """A parameter's random walk, with the least and the greatest value that it may take."""

    sd: float | str
    every: int
    low: float
    high: float

    def moves_at(self, time: int | np.ndarray) -> np.ndarray:
        return np.logical_and(time > 1, (time - 1) % self.every == 0)

    def scaled(self, values: ArrayLike) -> np.ndarray:
        """Values on the scale of the walk."""
        with np.errstate(divide="ignore"):
            return np.log(values) if self.low >= 0 else np.asarray(values)

    def moved(self, now: np.ndarray, normals: np.ndarray, values: Mapping[str, np.ndarray]) -> np.ndarray:
        """The values after a move. `values` has the parameter that is its `sd`, if one is."""
        low, high = self.scaled([self.low, self.high])
        place = self.scaled(now) + normals * (values[self.sd] if isinstance(self.sd, str) else self.sd)
        while ((place < low) | (place > high)).any():
            place = np.where(place < low, 2 * low - place, np.where(place > high, 2 * high - place, place))
        return np.clip(np.exp(place) if self.low >= 0 else place, self.low, self.high)


@dataclass(frozen=True, eq=False)
class Replay:
    """Replicates that repeat the runs of a posterior up to step `until`, and go on with their own random numbers.

    Attributes:
        lineage: a row for each replicate. Its paths are settled up to step `walked`, which is `until` or later.
        seed: that of the posterior's streams.
        walks: by parameter that wanders.
        sizes: (replicates,) values of the parameters that are the standard deviations of those.
    """

    lineage: Lineage
    until: int
    walked: int
    seed: int
    walks: Mapping[str, Walk]
    sizes: Mapping[str, np.ndarray]

    def of(self, replicates: np.ndarray) -> "Replay":
        """The same for some of the replicates, which may repeat."""
        sizes = {name: values[replicates] for name, values in self.sizes.items()}
        return replace(self, lineage=self.lineage.of(replicates), sizes=sizes)

    def walked_to(self, last: int, seed: int) -> "Replay":
        """The same runs, with their random walks extended to a step."""
        later = np.arange(self.walked + 1, last + 1)
        later = later[np.any([later < 0, *(walk.moves_at(later) for walk in self.walks.values())], 0)]
        lineage = self.lineage.at(np.append(self.lineage.times, later))
        for place, (name, walk) in enumerate(self.walks.items()):
            path = lineage.paths[name]
            for stage, time in enumerate(later.tolist(), len(self.lineage.times)):
                normals, now = np.random.default_rng([seed, place, time]).standard_normal(len(path)), path[:, stage - 1]
                path[:, stage] = walk.moved(now, normals, self.sizes) if walk.moves_at(time) else now
        return replace(self, lineage=lineage, walked=max(self.walked, last))

    def stored(self) -> tuple[Manifest, pd.DataFrame]:
        """Its part of a manifest, and a table with a row for each replicate and stage."""
        lineage, (replicates, stages) = self.lineage, self.lineage.numbers.shape
        columns = {"time": np.tile(lineage.times, replicates), "number": lineage.numbers.ravel()}
        columns |= {f"path_{name}": path.ravel() for name, path in lineage.paths.items()}
        columns |= {f"size_{name}": values.repeat(stages) for name, values in self.sizes.items()}
        walks = [[name, *walk] for name, walk in self.walks.items()]
        return {"until": self.until, "walked": self.walked, "seed": self.seed, "walks": walks}, pd.DataFrame(columns)

    @classmethod
    def restored(cls, manifest: Manifest, table: pd.DataFrame) -> "Replay":
        """What was `stored`."""
        walks, times = {name: Walk(*rest) for name, *rest in manifest["walks"]}, table["time"].unique()
        columns = {name: column.to_numpy().reshape(-1, len(times)) for name, column in table.items()}
        lineage = Lineage(times, columns["number"], {name: columns[f"path_{name}"] for name in walks})
        sizes = {x.sd: columns[f"size_{x.sd}"][:, 0] for x in walks.values() if isinstance(x.sd, str)}
        return cls(lineage, manifest["until"], manifest["walked"], manifest["seed"], walks, sizes)


class PosteriorRuns(NamedTuple):
    """Runs that are drawn from a posterior, with its fixed values, and its parameters as (replicates,) `draws`."""

    replay: Replay
    params: Mapping[str, np.ndarray]
    draws: Mapping[str, np.ndarray]
    calendar: Calendar | None
