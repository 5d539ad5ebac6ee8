"""The search as a `Method`: each step runs one generation of candidates."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from jaxepi import messages, storage
from jaxepi.calibration.observation.comparison import Curves
from jaxepi.calibration.priors import Prior
from jaxepi.calibration.problem import POLISH_RUNS, SEARCH_RUNS, Problem
from jaxepi.calibration.search.profile import profile
from jaxepi.calibration.search.strategy import Optimiser, Search
from jaxepi.storage import Stored


@dataclass(frozen=True)
class Searcher:
    """Searches from `first`, for at `most` generations of `replicates` runs a candidate, or until it has settled."""

    problem: Problem
    first: Search
    replicates: int
    most: int
    precision: float
    optimiser: Optimiser
    seed: int
    kind = "search"

    def init(self) -> Search:
        return self.first

    def step(self, state: Search, count: Callable[[float], object]) -> Search | None:
        if state.generations >= self.most or state.has_settled(self.precision):
            return None
        problem, asked = self.problem, state.ask(self.seed, self.replicates)
        positions = self._positions(state, asked.clip(0, 1))
        # The two candidates of a pair share their random numbers, so that they differ by their parameters and not by
        # luck. Each pair takes new ones, so that the fit does not adapt to a few runs.
        runs = state.losses.shape[1] * self.replicates
        numbers = np.arange(runs) % (runs if state.generations < state.scan else runs // 2)
        replicate = (SEARCH_RUNS + state.generations * runs + numbers).reshape(len(asked), -1)
        series = problem.run(problem.values(positions[:, None], Prior.at_position), replicate)
        curves = problem.curves(series, replicate.shape[1])
        positions = self._profiled(curves, positions)
        expected = problem.expected(curves, problem.values(positions[:, None], Prior.at_position))
        count(runs)
        return state.tell(asked, positions, expected[:, 0], problem.objective, self.optimiser, self.seed)

    def status(self, state: Search) -> tuple[int, str]:
        return state.losses.size * self.replicates, f"loss {state.losses[-1].min():.4g}" if state.generations else ""

    def stored(self, state: Search) -> Stored:
        return state.stored()

    def restored(self, stored: Stored, folder: Path) -> Search:
        if release := storage.other_version(folder, stored[0], ["jaxepi"]):
            messages.warn(
                f"The checkpoint in {folder} was written with {release}. The search goes on, but its model and "
                "optimiser cannot be compared with these: make sure that they are the same."
            )
        elif other := storage.other_version(folder, stored[0], ["jax"]):
            raise ValueError(
                f"The checkpoint in {folder} was written with {other}, so its model cannot be compared with this one. "
                "Go on with that version, or choose another folder."
            )
        with storage.reading(folder):
            return Search.restored(*stored)

    def polished(self, state: Search, runs: int) -> np.ndarray:
        """(1, 1, parameters) the final position, with the parameters of observation fitted to the mean of many runs."""
        problem = self.problem
        position = self._positions(state, state.estimate()[None] if state.generations else np.zeros((1, 0)))
        if problem.simulated < len(problem.priors):
            series = problem.run(problem.values(position[None], Prior.at_position), POLISH_RUNS + np.arange(runs)[None])
            position = self._profiled(problem.curves(series, runs), position)
        return position[None]

    def _positions(self, state: Search, simulated: np.ndarray) -> np.ndarray:
        """These positions of the model's parameters, with the best that is known for those of observation."""
        positions = np.full((len(simulated), len(self.problem.priors)), 0.5)
        if state.generations:
            positions[:] = state.positions[-1, state.losses[-1].argmin()]
        positions[:, : self.problem.simulated] = simulated
        return positions

    def _profiled(self, curves: Sequence[Curves], positions: np.ndarray) -> np.ndarray:
        """(sets, parameters) positions, with the parameters of observation that suit each set of runs best."""
        problem = self.problem

        def objective(trials: np.ndarray) -> np.ndarray:
            return problem.objective(problem.expected(curves, problem.values(trials, Prior.at_position)), trials)

        return profile(objective, positions, problem.simulated)
