"""Where a filter stops, and how many particles it has on the way to each stop.

A few surprising observations often cause most of a filter's variance. A pass shows where they are by how uneven its
weights became, and the next one spends its particles there.
"""

from typing import NamedTuple

import numpy as np

from jaxepi.calibration.problem import ObservedModel

_EASY = 0.9  # stops are passed over until this much unevenness has built up
_ROUNDING = 0.3  # about the variance that resampling and the weights still to come add at any stop
_FEWEST, _MOST = 0.4, 4.0  # the particles at a stop, against their mean


class Schedule(NamedTuple):
    """The steps after which a filter weighs its particles, and how many it has in the stretch before each."""

    stops: np.ndarray
    particles: np.ndarray

    @property
    def sets(self) -> int:
        """The work, in whole runs of a draw."""
        return int(np.ceil(np.diff(self.stops, prepend=0) @ self.particles / self.stops[-1]))


def stops_of(problem: ObservedModel, starts: np.ndarray) -> np.ndarray:
    """The steps at which observations end, for runs that start on these days. If those differ, there are more."""
    found = [np.array([problem.steps])]
    for target in (target for target in problem.targets if target.observation):
        found.append(ends := np.unique(target.last_steps(starts.min(), problem.step_days)))
        if target.dated and np.ptp(starts) and len(ends) > 1:
            found.append(np.arange(ends[0], 0, -np.median(np.diff(ends)).round()))
    return np.unique(np.concatenate(found).astype(int))


def planned(stops: np.ndarray, unevenness: np.ndarray | None, particles: int, most: int) -> Schedule:
    """A schedule for the work of at most `particles` whole runs, with never more than `most` at once.

    `unevenness` is as in `Guide`, and steps past its end count as usual ones. The best numbers of particles are in
    proportion to the root of the variance that a stretch adds, for each of its steps.
    """
    wanted = np.full(len(stops), float(particles))
    if unevenness is not None:
        built_up, kept = np.pad(unevenness, (0, stops[-1]), "mean").cumsum()[stops - 1], list[int]()
        for at in range(len(stops) - 1):
            kept += [at] * bool(built_up[at + 1] - (built_up[kept[-1]] if kept else 0) > _EASY)
        stops, variance = stops[[*kept, -1]], np.expm1(np.diff(built_up[[*kept, -1]], prepend=0).clip(max=10))
        lengths = np.diff(stops, prepend=0)
        # What surprises at one stop is partly decided in the stretch before.
        effort = np.sqrt((_ROUNDING + variance + np.append(variance[1:], 0) / 3) / lengths)
        effort = (effort * stops[-1] / (lengths @ effort)).clip(_FEWEST, _MOST)
        wanted = particles * effort * stops[-1] / (lengths @ effort)
    # Whole batches waste nothing.
    grain = min(1 << max(particles.bit_length() - 3, 0), 2048)
    counts = (np.maximum(np.round(wanted / grain), 1) * grain).clip(2, most).astype(int)
    while Schedule(stops, counts).sets > particles:
        counts[np.argmax((counts - wanted) - np.where(counts > grain, 0, np.inf))] -= grain
    return Schedule(stops, counts)
