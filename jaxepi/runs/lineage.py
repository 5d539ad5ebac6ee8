"""What is needed to replay runs: their parameters, and the random stream that they used in each stage."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from jaxepi.arrays.random import Stream
from jaxepi.dates import Calendar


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


@dataclass(frozen=True, eq=False)
class PosteriorRuns:
    """Replicates that repeat the runs of a posterior up to step `until`, and go on with their own random numbers.

    Attributes:
        lineage: a row for each replicate, whose paths go on past `until`.
        seed: that of the posterior's streams.
        params: its fixed values.
        draws: its parameters, as (replicates,) values.
    """

    lineage: Lineage
    until: int
    seed: int
    params: Mapping[str, np.ndarray]
    draws: Mapping[str, np.ndarray]
    calendar: Calendar | None
