"""The sampler behind `posterior`: which kind of generation to make next, how large, and at what temperature.

Every generation draws new parameters from a proposal around the draws so far (population Monte Carlo). The trace's last
`method` says how far it has come:

    "importance"  whole runs, while they cool quickly or are enough;
    "filter"      passes of the particle filter, each cooler than the last, and then at temperature 1;
    "update"      an earlier posterior's runs, carried through new data, after which passes make up what was lost.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxepi import messages, storage
from jaxepi.calibration.priors import START
from jaxepi.calibration.problem import Problem
from jaxepi.calibration.samplers import importance, passes
from jaxepi.calibration.samplers.filtering import Filter
from jaxepi.calibration.samplers.guiding import Aim
from jaxepi.calibration.samplers.proposals import Cloud, Mixture
from jaxepi.calibration.samplers.sample import UNEVENNESS, Sample, pooled
from jaxepi.calibration.samplers.schedule import planned, stops_of
from jaxepi.storage import Stored

LEAST_SETS = 50
COLLAPSED = 10
"""With an effective sample size below this, a filter has failed."""

_FIRST_SETS, _GENERATIONS = 2000, 10
_COOLING, _NEARLY_COLD = 2.5, 1.3  # the least ratio of a temperature to the next; and one that is not worth a pass
_WARMING_UP = 0.4  # the most of a budget that is spent above temperature 1, where the filter can be used
_USUAL_COST, _MOST_FOR_WHOLE_RUNS = 40.0, 60  # draws for each effective one
_DRAWS_A_PASS, _LEAST_PARTICLES, _MOST_PARTICLES = 100, 1024, 16_384


class Generation(NamedTuple):
    """A row of the trace."""

    generation: int
    method: str
    runs: int
    temperature: float
    effective: float


@dataclass(frozen=True)
class SamplerState:
    """The state of the sampler.

    Attributes:
        sample: all the draws at the latest temperature.
        previous: the best at a higher one, which steady the proposal. Those for other data count as infinitely hot.
        cost: the draws that each effective one has lately taken.
    """

    sample: Sample | None = None
    previous: Sample | None = None
    runs: int = 0
    trace: tuple[Generation, ...] = ()
    cost: float = _USUAL_COST


@dataclass(frozen=True)
class PosteriorSampler:
    """A `Method` that draws until it has `effective` draws at the temperature `floor`, or has made `budget` more runs.

    Attributes:
        seeds: of its random numbers.
        first: the state to begin from.
        near: where to look first.
        checked: to begin by carrying the runs of `first.previous` through the data, the columns of their checksums.
    """

    problem: Problem
    floor: float
    effective: float
    budget: int
    seeds: tuple[int, ...]
    first: SamplerState = SamplerState()
    near: Cloud | None = None
    checked: Sequence[str] = ()
    kind = "sampling"

    @functools.cached_property
    def stops(self) -> np.ndarray:
        """Where a filter could stop; nowhere if one cannot be used or would not help."""
        problem, prior = self.problem, self.problem.priors.get(START)
        stops = stops_of(problem, np.array([prior.low, prior.high] if prior else [problem.fixed.get(START, np.nan)]))
        helps = self.floor == 1 and problem.simulator.most_runs() and (problem.walks or len(stops) > 2)
        return stops if helps else stops[:0]

    def init(self) -> SamplerState:
        return self.first

    def step(self, state: SamplerState, count: Callable[[float], object]) -> SamplerState | None:
        sample, left = state.sample, (self.first.runs + self.budget - state.runs) // self.problem.replicates
        reached = sample is not None and sample.temperature <= self.floor and sample.effective >= self.effective
        if reached or (sample and left < max(LEAST_SETS, self._sets // 200)):
            return None
        rng = np.random.default_rng([*self.seeds, state.runs, len(state.trace)])
        updating = self.checked and len(self.stops) and state.runs == self.first.runs
        if updating and (new := self._update(state, rng, count)):
            return new
        return (self._passes if self._filters(state, left) else self._whole_runs)(state, left, rng, count)

    def status(self, state: SamplerState) -> tuple[int, str]:
        sample = state.sample
        words = f"temperature {sample.temperature:.3g}, {sample.effective:.0f} effective draws" if sample else ""
        return state.runs - self.first.runs, words

    def stored(self, state: SamplerState) -> Stored:
        samples = {prefix: each for prefix, each in (("", state.sample), ("previous_", state.previous)) if each}
        about = {prefix: [each.time, each.temperature] for prefix, each in samples.items()}
        tables = {name: table for prefix, each in samples.items() for name, table in each.stored(prefix).items()}
        return {"samples": about, "runs": state.runs, "cost": state.cost}, tables | {"trace": pd.DataFrame(state.trace)}

    def restored(self, stored: Stored, folder: Path) -> SamplerState:
        manifest, tables = stored
        other = storage.other_version(folder, manifest) or ("samples" not in manifest and "an earlier version")
        with storage.reading(folder):
            if other:
                # Another version may not repeat the runs, but their parameters make a good proposal.
                messages.say(f"the checkpoint in {folder} was written with {other}, so sampling starts again near it.")
                return self.first if self.first.runs else SamplerState(previous=Sample.restored(tables, 1, math.inf))
            found = {
                prefix: Sample.restored(tables, time, heat, prefix)
                for prefix, (time, heat) in manifest["samples"].items()
            }
            trace = tuple(Generation(*row) for row in tables["trace"].itertuples(index=False, name=None))
            return SamplerState(found[""], found.get("previous_"), manifest["runs"], trace, manifest["cost"])

    def _filters(self, state: SamplerState, left: int) -> bool:
        """Whether the next generation is the filter's."""
        if not len(self.stops) or self.problem.walks:
            return bool(len(self.stops))
        if state.sample is None or len(state.trace) < 2 or state.trace[-1].method != "importance":
            return bool(state.trace) and state.trace[-1].method != "importance"
        before, last = state.trace[-2:]
        if last.temperature > 1:
            return last.temperature > before.temperature / 2 or left < (1 - _WARMING_UP / 2) * self._sets
        return state.cost > min(left / (self.effective - last.effective), _MOST_FOR_WHOLE_RUNS)

    def _whole_runs(
        self, state: SamplerState, left: int, rng: np.random.Generator, count: Callable[[float], object]
    ) -> SamplerState:
        before, spent = state.sample, self._sets - left
        sets = max(min(self._sets // _GENERATIONS, max(_FIRST_SETS, spent // 2)), LEAST_SETS)
        if before and before.temperature == self.floor:
            sets = min(sets, max(round(1.2 * state.cost * (self.effective - before.effective)), sets // 4, LEAST_SETS))
        sets = max(left, LEAST_SETS) if left < sets + LEAST_SETS else sets
        # The effective size that is asked for grows with the runs made, which keeps the cooling gradual.
        wanted = min(max(self.effective * (spent + sets) / self._sets, self._enough), self.effective)
        proposal = Mixture.around(rng, self._cloud(state), len(self.problem.priors))
        sample = importance.generation(
            self.problem, before, proposal, sets, floor=self.floor, effective=wanted, rng=rng, count=count
        )
        gained = sample.effective - (before.at(sample.temperature).effective if before else 0)
        return self._after(state, "importance", sample, sets, gained)

    def _passes(
        self, state: SamplerState, left: int, rng: np.random.Generator, count: Callable[[float], object]
    ) -> SamplerState:
        problem, before, cloud = self.problem, state.sample, self._cloud(state)
        temperature, sets = self._next_passes(state, left, informed=cloud is not None)
        most = min(max(_DRAWS_A_PASS * round(state.cost), _LEAST_PARTICLES), self._most_particles)
        number = -(-sets // most)
        known = before if before and (before.effective > self._enough / 4 or not state.previous) else state.previous
        aim, unevenness = None, None
        if cloud and cloud.effective >= self._enough / 2:
            aim = Aim(*cloud.widened(), known.means if known else {}, known.effective if known else 1)
        if before and UNEVENNESS in before.means:
            unevenness = before.means[UNEVENNESS] * (before.temperature / temperature) ** 1.5
        schedule = planned(
            self.stops, unevenness, max(sets // number, 2), problem.simulator.most_runs() // problem.replicates
        )
        proposal = Mixture.around(rng, cloud, len(problem.priors))
        new = passes.made(
            problem, [passes.Pass(proposal, aim, schedule, temperature, x) for x in rng.spawn(number)], count
        )
        if temperature == math.inf:
            hot = new
            new = hot.at(importance.coolest(lambda x: hot.at(x).effective, hot.loss, 1, None, self._enough)).lean()
        sample = pooled([before, new]) if before and before.temperature == new.temperature else new
        return self._after(state, "filter", sample, number * schedule.sets, new.effective)

    def _next_passes(self, state: SamplerState, left: int, *, informed: bool) -> tuple[float, int]:
        """The temperature of the next passes, and their particles in all."""
        before, least = state.sample, max(min(self._sets // 12, _LEAST_PARTICLES), LEAST_SETS)
        spent, have, aimed = self._sets - left, before.effective if before else 0, 2 * self._enough
        warm = min(max(round(aimed * state.cost), least), max(min(self._sets // 12, spent), least))
        affordable = int((left - (1 - _WARMING_UP) * self._sets) // warm)
        if before is None and not informed and affordable > 1:
            return math.inf, least
        if before and before.temperature > 1 and affordable > 0:
            # The temperature falls once there are enough draws, or as fast as the budget demands.
            ratio = max(_COOLING, math.sqrt(before.temperature))
            cooler = before.temperature / (ratio if have >= self._enough / 2 else 1)
            if affordable < math.log(before.temperature, ratio) + 1:
                cooler = min(cooler, before.temperature ** (affordable / (affordable + 1)))
            if cooler > _NEARLY_COLD:
                return cooler, warm
        have *= bool(before and before.temperature == 1)
        needed = state.cost * (self.effective - have)
        # Generations grow by half at most, and leave some of the way to the next, so that the proposal improves.
        wanted = min(needed * (1.1 if have > 0.7 * self.effective else 0.75), max(spent // 2, self._sets // 24))
        wanted = max(round(wanted), least)
        return 1.0, wanted if left > 1.3 * wanted else left

    def _update(
        self, state: SamplerState, rng: np.random.Generator, count: Callable[[float], object]
    ) -> SamplerState | None:
        assert state.previous is not None
        earlier = replace(state.previous, temperature=1.0)
        particles = min(max(2 * len(earlier), _LEAST_PARTICLES), self._sets // 3, self._most_particles)
        carried = carried_on(Filter(self.problem, rng, count), earlier.resampled(rng, particles), self.checked)
        if carried is None:
            return None
        sample = passes.thinned(self.problem, Filter(self.problem, rng, count).filtered(carried), rng)
        return replace(self._after(state, "update", sample, particles, 1), cost=state.cost)

    def _after(self, state: SamplerState, method: str, sample: Sample, sets: int, gained: float) -> SamplerState:
        runs, before, previous = state.runs + sets * self.problem.replicates, state.sample, state.previous
        if before and before.temperature > sample.temperature and (not previous or before.effective > self._enough / 3):
            previous = before
        row = Generation(len(state.trace) + 1, method, runs, sample.temperature, sample.effective)
        return SamplerState(sample, previous, runs, (*state.trace, row), sets / max(gained, 1))

    def _cloud(self, state: SamplerState) -> Cloud | None:
        """What is known of where the posterior lies."""
        earlier = Cloud.of(self.problem, state.previous) if state.previous else self.near
        if state.sample is None:
            return earlier
        cloud = Cloud.of(self.problem, state.sample)
        return cloud.steadied(earlier) if earlier and cloud.effective < self._enough * 0.9 else cloud

    @property
    def _sets(self) -> int:
        return self.budget // self.problem.replicates

    @property
    def _enough(self) -> int:
        return importance.least_to_adapt(self.problem)

    @property
    def _most_particles(self) -> int:
        most = self.problem.simulator.most_runs() // self.problem.replicates
        return max(min(_MOST_PARTICLES, most), 2)


def carried_on(filtering: Filter, sample: Sample, checked: Sequence[str]) -> Sample | None:
    """An earlier sample with its runs in memory, to go on through a filter's data; None if they cannot be repeated."""
    if sample.time > filtering.problem.steps:
        raise ValueError(f"start has run to step {sample.time:,}, which is past these data. Give newer data, or near=.")
    if set(sample.stretches[-1].series) != set(filtering.problem.columns):
        sample = replace(sample, worlds=None)
    if set(checked) <= set(filtering.problem.columns) and filtering.repeats(
        sample := filtering.with_runs(sample), checked
    ):
        return sample
    messages.say("the earlier runs came from another model, target or version, so the filter starts from step 1.")
    return None
