"""The posterior: by importance sampling where that reaches it, and otherwise by the particle filter."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from jaxepi import checks, dates, machine, storage
from jaxepi.calibration.calls.continuing import Earlier, earlier_of, moved_on, read_checkpoint, write_checkpoint
from jaxepi.calibration.fits.assessment import fresh_runs
from jaxepi.calibration.fits.results import Calibration, Posterior, searched, seed_of
from jaxepi.calibration.fits.summaries import finished, points_of
from jaxepi.calibration.observation.targets import Target
from jaxepi.calibration.priors import START, Prior
from jaxepi.calibration.problem import MOST_RUNS, POSTERIOR_RUNS, Problem
from jaxepi.calibration.samplers import tempering
from jaxepi.calibration.samplers.filtering import Filter, stops_of
from jaxepi.calibration.samplers.guiding import Tilt
from jaxepi.calibration.samplers.importance import Mixture, resample
from jaxepi.calibration.samplers.sample import Sample, pooled
from jaxepi.calibration.simulator import ModelSimulator
from jaxepi.engine.model import Model
from jaxepi.messages import progress_bar, say
from jaxepi.runs.swarm import most_runs

_LEAST_SETS = 100
_LEAST_GENERATIONS = 3  # of importance sampling, to locate the posterior before the filter takes over
_LEAST_PARTICLES, _MOST_PARTICLES, _PASSES = 1000, 16_384, 3
_COLLAPSED = 10


@checks.naming_nearest_option
@machine.own_settings()
def posterior(
    model: Model,
    targets: Target | Sequence[Target],
    parameters: Mapping[str, Any],
    *,
    start_date: Any = None,
    steps: int | None = None,
    step_days: float = dates.OWN_STEP,
    params: Mapping[str, Any] | None = None,
    budget: int = 20_000,
    replicates: int = 1,
    effective: int = 200,
    temperature: float | None = None,
    near: Calibration | Posterior | None = None,
    seed: int = 0,
    client: Any = None,
    batch_size: int | None = None,
    progress: bool | None = None,
    start: Posterior | None = None,
    checkpoint: storage.PathLike | None = None,
) -> Posterior:
    """Draw from the posterior of the parameters, and of the epidemic itself, given the targets.

    It begins by weighting whole runs, in proportion to `exp(-loss / T)` at a falling temperature `T`. With observation
    models, `T = 1` is the exact posterior. Where a series is too long for that, or a parameter wanders, it goes on with
    the particle filter. If the budget is too small for either, the result says so.

    Args:
        model: the model.
        targets: as for `calibrate`.
        parameters: as for `calibrate`. Bounds stand for a prior that is uniform on the scale of the search. A
            `Wander` is a parameter that changes over time.
        start_date: as for `calibrate`.
        steps: as for `calibrate`.
        step_days: as for `calibrate`.
        params: fixed values for other parameters of the model.
        budget: the most runs to make, including those that judge the fit.
        replicates: the runs that are averaged for each draw. Leave it at 1 if the data are from a population of the
            model's size, and raise it if the model stands for a larger one.
        effective: the effective number of draws wanted; at most a tenth of what the budget allows.
        temperature: where cooling stops. By default that is 1, or 0 if every target has its own loss.
        near: a calibration or posterior of the same parameters, to look near. It does not change the prior.
        seed: the seed of the draws and of the runs.
        client: a Dask client, to run on its workers. The particle filter stays on this machine.
        batch_size: the runs in a compiled batch. It does not change the result.
        progress: whether to show a progress bar; by default, in terminals and notebooks.
        start: an earlier posterior of the same model and priors, to go on from. With the same targets, it gains
            `effective` more draws. With newer or revised data, its runs are carried on through them.
        checkpoint: a folder in which the draws are kept as they come. The same call, with the same budget or a larger
            one, goes on from there.

    Examples:
        >>> model = je.models.si_vital(size=100)
        >>> draws = je.posterior(model, je.Target("i_num", 20, at=20), {"inf_prob": (0.01, 0.5)}, budget=500)
        >>> list(draws.estimates.columns)
        ['median', 'lower', 'upper', 'prior']
    """
    seed = checks.whole_number("seed", seed, high=2**63 - 1) if start is None else seed_of(start)
    options = {"client": client, "batch_size": batch_size, "budget": budget, "unsplit": True}
    simulator, replicates = (
        ModelSimulator(model, params, seed=seed, **options),
        checks.whole_number("replicates", replicates, low=1),
    )
    timing = {"start_date": start_date, "steps": steps, "step_days": step_days}
    problem = Problem(simulator, targets, parameters, replicates=replicates, **timing)
    problem.require_free()
    budget = checks.whole_number("budget", budget, low=_LEAST_SETS * replicates, high=MOST_RUNS)
    effective = min(checks.whole_number("effective", effective, low=10), budget // replicates // 10)
    floor = float(any(target.loss is None for target in problem.targets)) if temperature is None else temperature
    if not (isinstance(floor, int | float) and 0 <= floor < math.inf):
        raise ValueError(f"temperature must be a number from 0 up, not {temperature!r}.")
    if problem.walks and floor != 1:
        raise ValueError("A parameter that wanders needs a target with an observation model, and temperature 1.")

    earlier = None if start is None else earlier_of(start, problem)
    if earlier and earlier.same_data and earlier.sample.temperature == floor:
        effective += round(earlier.sample.effective)
    budget += earlier.runs if earlier else 0
    folder = None if checkpoint is None else Path(checkpoint).expanduser()
    earlier = (folder and read_checkpoint(folder, problem, seed)) or earlier
    with progress_bar(budget, show=progress, done=earlier.runs if earlier else 0) as bar:
        sampler = _Sampling(problem, floor, effective, budget, seed, earlier, folder, bar)
        if near is not None and earlier is None:
            sampler.proposal = _proposal_near(problem, near, sampler.rng)
        sampler.draw(remote=client is not None)
        return sampler.result()


class _Sampling:
    """The state of one call of `posterior`.

    Attributes:
        exact: all the draws so far at the temperature that is wanted.
        tempered: the latest draws at a higher one.
    """

    def __init__(
        self,
        problem: Problem,
        floor: float,
        effective: int,
        budget: int,
        seed: int,
        earlier: Earlier | None,
        folder: Path | None,
        bar: Any,
    ) -> None:
        self._problem, self._floor, self._effective, self._seed, self._folder = problem, floor, effective, seed, folder
        self._runs, self._trace = (earlier.runs, list(earlier.trace)) if earlier else (0, [])
        self._shown = fresh_runs((budget - self._runs) // problem.replicates)
        self._budget, self._bar, self._earlier = budget - self._shown * problem.replicates, bar, earlier
        self.rng = np.random.default_rng([seed, POSTERIOR_RUNS, self._runs])
        self.proposal = Mixture.prior(len(problem.priors))
        self.exact: Sample | None = None
        self.tempered: Sample | None = None
        self._filter: Filter | None = None
        start = problem.priors[START].low if START in problem.priors else float(problem.fixed.get(START, np.nan))
        self._stops = stops_of(problem, start, START in problem.priors)
        self._can_filter = (
            floor == 1 and hasattr(problem.simulator, "runner") and bool(problem.walks or len(self._stops) > 2)
        )

    def draw(self, *, remote: bool) -> None:
        """Go on until there are enough effective draws, or the budget is spent."""
        earlier = self._earlier
        if earlier:
            self._aim_at(earlier.sample, 0.3)
            if earlier.same_data and earlier.sample.temperature == self._floor:
                self.exact = earlier.sample.lean()
            elif earlier.same_data:
                self.tempered = earlier.sample
            elif self._can_filter and earlier.sample.temperature == 1:
                count = self._particles()
                if updated := moved_on(self._filtering(), earlier, count, self.rng):
                    self.exact = updated.lean()
                    self._note("filter", count * self._problem.replicates, self.exact)
        if not (self._done() or self._problem.walks or (self._trace and self._trace[-1][1] == "filter")):
            self._importance()
        if remote and self._can_filter and not self._done():
            say("the particle filter runs on this machine, and not on the cluster's workers.")
        while self._can_filter and not self._done():
            self._pass()

    def result(self) -> Posterior:
        """The draws, with what the user should know of them."""
        sample, notes, problem = self.exact, [], self._problem
        enough = _COLLAPSED if self._filter else self._effective / 3
        if self.tempered and (sample is None or sample.effective < min(enough, self.tempered.effective)):
            sample = self.tempered
        assert sample is not None
        self._trace.append((*self._trace.pop()[:3], sample.temperature, sample.effective))
        shown = sample.of(resample(self.rng, sample.weight, self._shown))
        if len(shown.lineage.times) > 1:
            shown = self._filtering().with_runs(shown)
        else:
            values = {name: x[:, None] for name, x in shown.values.items()}
            shown = replace(shown, series=problem.run(values, shown.lineage.numbers.reshape(len(shown), -1)))
        if sample.temperature > self._floor > 0:
            notes.append(
                f"These draws are not the posterior: the budget ran out at temperature {sample.temperature:.3g}, not "
                f"{self._floor:g}, so the data counted for less than they should. Intervals may be many times too "
                "wide, and a fitted sd or dispersion is biased. Give a larger budget, or allow for more error in the "
                "targets."
            )
        if sample.effective < 0.9 * self._effective:
            advice = "Their intervals are not to be trusted. " * (sample.effective < 2 * _COLLAPSED)
            notes.append(f"There are only {sample.effective:.0f} effective draws. {advice}Give a larger budget.")
        trace = pd.DataFrame(self._trace, columns=["generation", "method", "runs", "temperature", "effective"])
        return finished(
            problem, sample, shown, self._seed, self._runs + self._shown * problem.replicates, notes, trace=trace
        )

    def _done(self) -> bool:
        left = (self._budget - self._runs) // self._problem.replicates
        return bool(self.exact and self.exact.effective >= self._effective) or (
            left < _LEAST_SETS // 2 and bool(self.exact or self.tempered)
        )

    def _importance(self) -> None:
        before, runs = self.exact, range(self._runs, self._budget)
        wanted = self._effective - round(before.effective if before else 0)
        generations = tempering.cooled(self._problem, self.proposal, runs, self._floor, wanted, self.rng, self._bar)
        for generation, (made, coolest, exact) in enumerate(generations, 1):
            self.tempered = coolest if coolest.temperature > self._floor else None
            if self._floor:
                self.exact = replace(pooled(before, exact), temperature=self._floor)
            self._note("importance", made, self.tempered or self.exact)
            behind = exact.effective < wanted * generation / tempering.GENERATIONS / 2
            if self._done() or (self._can_filter and behind and generation >= _LEAST_GENERATIONS):
                break
        if self._can_filter and not self._done():
            self._aim_at(coolest, 0.02)

    def _pass(self) -> None:
        """One run of the filter, with parameters from the proposal."""
        problem, size, filtering = self._problem, len(self._problem.priors), self._filtering()
        points = self.proposal.draw(self.rng, self._particles(), 1, 0)[:, 0]
        log_ratio = -0.5 * (points**2).sum(1) - self.proposal.log_density(points)
        values = problem.values(special.ndtr(points), Prior.at_quantile)
        known = self.exact is not None and self.exact.effective >= 3 * size + 5
        guide = Tilt(points, log_ratio, _moments(problem, self.exact) if known and self.exact else None)
        sample = filtering.filtered(
            filtering.begun({name: values[name] for name in problem.priors}, log_ratio), guide=guide
        )
        self.exact = pooled(self.exact, sample)
        self._note("filter", len(sample) * problem.replicates, self.exact)
        # A few draws estimate the covariance poorly, so it is shrunk towards that of the last proposal.
        self._aim_at(self.exact, 0.02, kept=size / (size + self.exact.effective))

    def _aim_at(self, sample: Sample, least: float, kept: float = 0) -> None:
        """Propose around a sample, and with a share of the weight `kept` around the last proposal."""
        points, weight = points_of(self._problem, sample.values), sample.weight
        if kept:
            last = self.proposal.draw(self.rng, 500, 1, 0)[:, 0]
            points = np.vstack([points, weight @ points + (last - last.mean(0)) * 0.6])
            weight = np.append((1 - kept) * weight, np.full(len(last), kept / len(last)))
        self.proposal = Mixture.around(self.rng, points, weight, least / math.sqrt(sample.effective))

    def _particles(self) -> int:
        """The particles in the next pass: a share of the budget, or all that is left if that is under two shares."""
        simulator: Any = self._problem.simulator
        replicates, first = self._problem.replicates, self._earlier.runs if self._earlier else 0
        left = max((self._budget - self._runs) // replicates, _LEAST_SETS // 2)
        share = max((self._budget - first) // replicates // (_PASSES + 1), _LEAST_PARTICLES)
        return max(min(left // max(left // share, 1), _MOST_PARTICLES, most_runs(simulator.runner) // replicates), 2)

    def _filtering(self) -> Filter:
        if self._filter is None:
            self._filter = Filter(self._problem, self._stops, self._budget - self._runs, self.rng)
            self._filter.progress = lambda runs: self._bar.update(min(runs, self._bar.total - self._bar.n))
        return self._filter

    def _note(self, method: str, runs: int, sample: Sample | None) -> None:
        assert sample is not None
        self._runs += runs
        self._trace.append((len(self._trace) + 1, method, self._runs, sample.temperature, sample.effective))
        self._bar.set_postfix(temperature=f"{sample.temperature:.3g}", effective=f"{sample.effective:.0f}")
        if self._folder:
            write_checkpoint(self._folder, self._problem, self._seed, Earlier(sample, self._runs, self._trace, True))


def _moments(problem: Problem, sample: Sample) -> tuple[np.ndarray, np.ndarray]:
    points, weight = points_of(problem, sample.values), sample.weight
    centred = points - weight @ points
    return weight @ points, (weight * centred.T) @ centred + 1e-8 * np.eye(points.shape[1])


def _proposal_near(problem: Problem, near: Any, rng: np.random.Generator) -> Mixture:
    """A first proposal, around a posterior's draws or the candidates of the second half of a search."""
    if not isinstance(near, Calibration | Posterior):
        raise TypeError(f"near must be the result of calibrate or posterior, not {near!r}.")
    table = searched(near)
    if set(names := table.columns.drop("weight")) != set(problem.priors):
        raise ValueError(
            f"near is a {type(near).__name__.lower()} of {checks.listing(names)}, "
            f"but this posterior is of {checks.listing(problem.priors)}."
        )
    return Mixture.around(rng, points_of(problem, table).clip(-2.05, 2.05), table["weight"].to_numpy(), 0.1)
