"""An order of runs in which a replicate's scenarios are neighbours, so that what they share is computed once."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from jaxepi.runs.jobs import Batch, Jobs, results_of, some
from jaxepi.runs.plan import Plan
from jaxepi.runs.runner import Runner

# Sharing needs compiled code of its own, which a job of fewer batches than this could not pay for.
_LEAST_BATCHES = 8
_MOST_TOGETHER = 13


@dataclass(frozen=True)
class Interleaving:
    """Places in a queue that takes the scenarios in groups of `together`, and each group a replicate at a time."""

    replicates: int
    together: int

    @staticmethod
    def of(plan: Plan, runner: Runner) -> "Interleaving":
        """The order for a plan. Its `together` is 1 where sharing would not pay, and then places are runs."""
        pays = runner.shares_networks and plan.runs >= _LEAST_BATCHES * runner.cache_width
        sizes = (size for size in range(1, _MOST_TOGETHER + 1) if len(plan.scenarios) % size == 0)
        return Interleaving(plan.replicates, max(sizes) if pays else 1)

    def jobs(self, jobs_for: Callable[[np.ndarray], Jobs], places: range) -> Jobs:
        """The jobs at some places, given the function that makes those of some runs, in rising order."""
        runs, order = np.unique(self._runs(places), return_inverse=True)
        return some(jobs_for(runs), order)

    def hand_over(self, receive: Callable[[range, Batch], None], places: range, batch: Batch) -> None:
        """Give `receive` the results at some places, as those of consecutive runs."""
        if self.together == 1:
            return receive(places, batch)
        order = np.argsort(runs := self._runs(places))
        for rows in np.split(order, np.flatnonzero(np.diff(runs[order]) > 1) + 1):
            receive(range(runs[rows[0]], runs[rows[-1]] + 1), results_of(batch, rows))
        return None

    def _runs(self, places: range) -> np.ndarray:
        rest, scenario = np.divmod(np.asarray(places), self.together)
        group, replicate = np.divmod(rest, self.replicates)
        return (group * self.together + scenario) * self.replicates + replicate
