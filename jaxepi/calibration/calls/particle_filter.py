"""The particle filter, by itself."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxepi import checks, dates, machine, messages
from jaxepi.arrays.kinds import Params
from jaxepi.calibration.calls import arguments
from jaxepi.calibration.driver import drive, one_blas_thread
from jaxepi.calibration.fits import errors
from jaxepi.calibration.fits.assessment import MOST_FRESH
from jaxepi.calibration.fits.conditioning import stream_seed
from jaxepi.calibration.fits.posterior import Posterior, sampled
from jaxepi.calibration.fits.summaries import finished, record_of, trajectories, with_series
from jaxepi.calibration.observation.data import TargetData, restored_target
from jaxepi.calibration.observation.targets import Target
from jaxepi.calibration.priors import START, Priors, StartDate
from jaxepi.calibration.problem import Problem
from jaxepi.calibration.samplers import passes
from jaxepi.calibration.samplers.adaptive import COLLAPSED, Generation, PosteriorSampler, SamplerState, carried_on
from jaxepi.calibration.samplers.filtering import Filter
from jaxepi.calibration.samplers.sample import Sample, effective_size
from jaxepi.calibration.simulator import problem_of
from jaxepi.engine.model import Model

# Fixed parameters are renewed when their effective size falls to a third of the first call's, at a cost of at most
# this many times the particles.
_RENEWED_BELOW, _MOST_FOR_RENEWAL = 1 / 3, 50


@checks.naming_nearest_option
@machine.own_settings()
def particle_filter(
    model: Model,
    targets: Target | Sequence[Target],
    parameters: Priors | None = None,
    *,
    particles: int = 1000,
    start_date: StartDate = None,
    steps: int | None = None,
    step_days: float = dates.OWN_STEP,
    params: Params | None = None,
    replicates: int = 1,
    start: Posterior | None = None,
    seed: int = 0,
    batch_size: int | None = None,
    progress: bool | None = None,
    priors: Priors | None = None,
) -> Posterior:
    """Follow the observed epidemic: at each observation, the runs that match it take the place of those that do not.

    The result has the `log_likelihood`, whose exponential is unbiased, and the `filtered` and `smoothed` trajectories.
    Its `trace` has the effective sample size at each observation. To learn fixed parameters, use `posterior`.

    Args:
        model, targets, start_date, steps, step_days, params, replicates, seed, batch_size, progress: as for
            `posterior`.
        priors: as for `posterior`, and often just a `Wander`. Each particle draws its own from the priors.
        particles: how many runs are made side by side.
        start: an earlier result for the same model and priors. Its runs are carried on through newer or revised data.
            If no parameter wanders, new draws make up for those that die out, which takes further runs.
        parameters: an older name for `priors`.

    Examples:
        >>> model = je.models.si_vital(size=100)
        >>> prevalence = je.Target("i_num", {5: 14, 10: 17, 15: 19, 20: 20})
        >>> followed = je.particle_filter(model, prevalence, particles=100)
        >>> followed.trace["time"].tolist()
        [5, 10, 15, 20]
    """
    particles = checks.whole_number("particles", particles, 2)
    seeds, replicates = arguments.seeds_of(seed, start), checks.whole_number("replicates", replicates, 1)
    runs, before = particles * replicates, None if start is None else sampled(start)[1]
    running = {"seed": stream_seed(before) if before else 0, "batch_size": batch_size, "budget": runs, "together": runs}
    options = {"start_date": start_date, "steps": steps, "step_days": step_days, "replicates": replicates}
    problem = problem_of(model, targets, arguments.priors_from(priors, parameters), params, running, **options)
    if all(target.loss for target in problem.targets):
        raise ValueError(
            "The filter needs an observation model, and these targets have only a loss. Give a log_density."
        )
    if runs > (most := problem.simulator.most_runs()):
        raise MemoryError(f"There is memory for {most // replicates:,} particles. Ask for fewer, or for fewer people.")

    rng, log = np.random.default_rng([*seeds, before["runs"] if before else 0]), _Log(problem)
    with one_blas_thread(), messages.progress_bar(runs, show=progress) as bar:
        filtering = Filter(problem, rng, lambda runs: bar.update(min(runs, bar.total - bar.n)))
        if start is None or (sample := _carried(filtering, start, particles, rng)) is None:
            values = problem.drawn(rng.random((particles, len(problem.priors))))
            sample = Sample.begun(values, np.zeros(particles), replicates)
        else:
            log.go_on_from(start)
        sample = filtering.filtered(sample, watcher=log.add)
    trace, notes = pd.DataFrame(log.sizes, columns=["time", "effective", "ancestors"]), log.notes
    if (worst := trace.loc[trace["effective"].idxmin()])["effective"] < min(COLLAPSED, particles / 5):
        notes.append(
            f"The filter collapsed at step {worst['time']:,.0f}, where {worst['effective']:.1f} of {particles:,} "
            "particles were effective. Give more particles, allow for more error in the targets, or let a parameter "
            "wander."
        )
        if not before or worst["time"] > before["steps"]:
            messages.warn(notes[-1])

    runs += before["runs"] if before else 0
    fixed, shown = problem.priors.keys() - problem.walks.keys(), sample.resampled(rng, MOST_FRESH)
    least = (before or {}).get(
        "renewal", max(_RENEWED_BELOW * sample.effective, min(errors.LEAST_GROUPS, particles / 8))
    )
    if before and fixed and not problem.walks and sample.effective < least:
        sample, runs = _renewed(
            problem, passes.thinned(problem, sample, rng), particles, runs, 1.5 * least, seeds, progress
        )
        shown, log.variance = with_series(problem, sample.resampled(rng, MOST_FRESH), rng), 0.0
        trace.loc[len(trace) - 1, "ancestors"] = sample.effective
    if fixed and sample.effective < errors.LEAST_GROUPS:
        notes.append(f"The fixed parameters rest on {sample.effective:.0f} effective draws. posterior gives more.")
    record = record_of(problem, sample, seeds[0], runs) | {"renewal": least}
    record["log_likelihood"][1] = max(math.sqrt(log.variance), record["log_likelihood"][1] if fixed else 0)
    tables = {"filtered": pd.concat(log.filtered, ignore_index=True)} if log.filtered else {}
    return finished(problem, record, sample, shown, notes, trace=trace, **tables)


def _renewed(
    problem: Problem,
    sample: Sample,
    particles: int,
    runs: int,
    effective: float,
    seeds: tuple[int, ...],
    progress: bool | None,
) -> tuple[Sample, int]:
    """Particles from a sample and from new passes through all the data, with the runs made so far."""
    first = SamplerState(sample, None, runs, (Generation(1, "filter", runs, 1.0, sample.effective),))
    budget = _MOST_FOR_RENEWAL * particles * problem.replicates
    sampler = PosteriorSampler(problem, 1.0, effective, budget, seeds, first)
    problem.simulator.expect_stops(_MOST_FOR_RENEWAL * len(sampler.stops))
    state = drive(sampler, budget, progress)
    assert state.sample is not None
    return state.sample.resampled(np.random.default_rng([*seeds, state.runs]), particles), state.runs


def _carried(filtering: Filter, start: Posterior, particles: int, rng: np.random.Generator) -> Sample | None:
    """The runs of an earlier result, in memory; None if they cannot be gone on from."""
    assert isinstance(filtering.problem, Problem)
    sample, changed = arguments.changes_since(start, filtering.problem)
    if sample.temperature != 1:
        messages.say("start did not reach temperature 1, so the filter starts from step 1.")
        return None
    sample = replace(sample, worlds=None) if "model" in changed else sample
    sample = sample if len(sample) == particles and sample.worlds else sample.resampled(rng, particles)
    return carried_on(filtering, sample, arguments.checked_columns(start, filtering.problem))


class _Log:
    """What a filter shows of each stop.

    Attributes:
        variance: that of the log-likelihood. Over a long series all particles come to share their first ancestor, so it
            is added up over spans that are short enough for many ancestors to last.
    """

    def __init__(self, problem: Problem) -> None:
        self.sizes: list[tuple[int, float, float]] = []
        self.filtered: list[pd.DataFrame] = []
        self.notes: list[str] = []
        self.variance, self._problem, self._span_from, self._stale_after = 0.0, problem, 0, 0

    def go_on_from(self, start: Posterior) -> None:
        """Keep what an earlier filter showed, up to the first value that has since been revised."""
        record, trace = sampled(start)[1], start.trace
        self._span_from, self._stale_after = record["steps"], record["steps"]
        self.variance = min(start.log_likelihood_error, 10) ** 2
        if "ancestors" not in trace:
            return
        revised = _first_revision(start, self._problem)
        kept = trace[trace["time"] < revised]
        last = int(kept["time"].max()) if len(kept) else 0
        self.sizes = list(kept.itertuples(index=False, name=None))
        self.filtered = [start.filtered.query(f"time <= {last}")]
        if len(stale := trace["time"][len(kept) :]):
            self._stale_after = int(trace["time"].iloc[-2]) if len(trace) > 1 else 0
        if len(stale) > 1:
            self.notes.append(
                f"The data were revised, so filtered leaves out steps {last + 1:,} to {self._stale_after:,}, which "
                "rested on the old values. smoothed has them, or filter again without start=."
            )

    def add(self, sample: Sample, since: int) -> None:
        """A `Watcher`."""
        if since == sample.time:
            since = self._stale_after
        if since < sample.time or not self.sizes:
            self.sizes.append((sample.time, 1 / (sample.weight**2).sum(), sample.effective))
        if since < sample.time:
            self.filtered.append(trajectories(self._problem, sample, since))
        if sample.time > self._span_from:
            size = effective_size(sample.weight, sample.ancestors(self._span_from))
            if size < errors.LEAST_GROUPS or sample.time == self._problem.steps:
                self.variance += max(math.log1p(-1 / len(sample)) - math.log1p(-1 / max(size, 1.01)), 0)
                self._span_from = sample.time


def _first_revision(start: Posterior, problem: Problem) -> float:
    """The first step at which some run's observations differ from those of an earlier result."""
    sample, record = sampled(start)
    latest = float(np.max({**problem.fixed, **sample.values}.get(START, 0)))

    def values(targets: Iterable[TargetData]) -> set[tuple[Any, ...]]:
        return {
            (step, each.name, each.output, each.per, each.observation, str(each.lags), *row)
            for each in targets
            for step, row in zip(each.last_steps(latest, problem.step_days), each.rows.dropna().to_numpy(), strict=True)
        }

    changed = values(map(restored_target, record["conditions"]["targets"])) ^ values(problem.targets)
    return min((step for step, *_ in changed), default=math.inf)
