"""The posterior: by importance sampling where that reaches it, and otherwise by the particle filter."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxepi import checks, dates, machine, storage
from jaxepi.arrays.kinds import Params
from jaxepi.calibration.calls import arguments
from jaxepi.calibration.driver import drive
from jaxepi.calibration.fits.assessment import fresh_runs
from jaxepi.calibration.fits.conditioning import stream_seed
from jaxepi.calibration.fits.posterior import Posterior, sampled, searched
from jaxepi.calibration.fits.results import Calibration
from jaxepi.calibration.fits.summaries import finished, record_of, with_series
from jaxepi.calibration.observation.targets import Target
from jaxepi.calibration.priors import Priors, StartDate
from jaxepi.calibration.problem import MOST_RUNS, Problem
from jaxepi.calibration.samplers.adaptive import COLLAPSED, LEAST_SETS, Generation, PosteriorSampler, SamplerState
from jaxepi.calibration.samplers.proposals import Cloud, points_of
from jaxepi.calibration.samplers.sample import resample
from jaxepi.calibration.simulator import problem_of
from jaxepi.compiling.digests import digest
from jaxepi.engine.model import Model
from jaxepi.runs.cluster import Client

_MOST_TOGETHER = 4096


@checks.naming_nearest_option
@machine.own_settings()
def posterior(
    model: Model,
    targets: Target | Sequence[Target],
    parameters: Priors | None = None,
    *,
    start_date: StartDate = None,
    steps: int | None = None,
    step_days: float = dates.OWN_STEP,
    params: Params | None = None,
    budget: int = 20_000,
    replicates: int = 1,
    effective: int = 200,
    temperature: float | None = None,
    near: Calibration | Posterior | None = None,
    seed: int = 0,
    client: "Client | None" = None,
    batch_size: int | None = None,
    progress: bool | None = None,
    start: Posterior | None = None,
    checkpoint: storage.PathLike | None = None,
    priors: Priors | None = None,
    out: storage.PathLike | None = None,
) -> Posterior:
    """Draw from the posterior of the parameters, and of the epidemic itself, given the targets.

    It begins with importance sampling of whole runs, in proportion to `exp(-loss / T)` at a falling temperature `T`.
    With observation models, `T = 1` is the exact posterior. Where a series is too long for that, or a parameter
    wanders, it goes on by sequential Monte Carlo. If the budget is too small for either, the result says so.

    Args:
        model: the model.
        targets: as for `calibrate`.
        priors: as for `calibrate`. Bounds stand for a prior that is uniform on the scale of the search. A `Wander`
            is a parameter that changes over time.
        start_date: as for `calibrate`.
        steps: as for `calibrate`.
        step_days: as for `calibrate`.
        params: as for `calibrate`.
        budget: the most runs to make, including those that judge the fit.
        replicates: the runs that are averaged for each draw. Leave it at 1 if the data are from a population of the
            model's size, and raise it if the model stands for a larger one.
        effective: the effective sample size wanted; at most a tenth of what the budget allows.
        temperature: where cooling stops. By default that is 1, or 0 if every target has its own loss.
        near: a calibration or posterior of the same parameters, to look near. It does not change the prior.
        seed: the seed of the draws and of the runs.
        client: a Dask client, to run on its workers.
        batch_size: the runs in a compiled batch. It does not change the result.
        progress: whether to show a progress bar; by default, in terminals and notebooks.
        start: an earlier posterior of the same model and priors, to go on from. With the same targets, it gains
            `effective` more draws. With newer or revised data, its runs are carried on through them, and new draws
            make up for those that are lost.
        out: a folder in which the draws are kept as they come. The same call, with the same budget or a larger one,
            goes on from there.
        parameters, checkpoint: older names for `priors` and `out`.

    Examples:
        >>> model = je.models.si_vital(size=100)
        >>> draws = je.posterior(model, je.Target("i_num", 20, at=20), {"inf_prob": (0.01, 0.5)}, budget=500)
        >>> list(draws.estimates.columns)
        ['median', 'lower', 'upper', 'prior']
    """
    seeds, replicates = arguments.seeds_of(seed, start), checks.whole_number("replicates", replicates, low=1)
    budget = checks.whole_number("budget", budget, low=2 * LEAST_SETS * replicates, high=MOST_RUNS)
    running = {"seed": 0 if start is None else stream_seed(sampled(start)[1]), "client": client, "budget": budget}
    running |= {"batch_size": batch_size, "together": min(budget // 8, _MOST_TOGETHER)}
    options = {"start_date": start_date, "steps": steps, "step_days": step_days, "replicates": replicates}
    problem = problem_of(model, targets, arguments.priors_from(priors, parameters), params, running, **options)
    problem.require_free()
    effective = min(checks.whole_number("effective", effective, low=10), budget // replicates // 10)
    floor = float(any(target.loss is None for target in problem.targets)) if temperature is None else temperature
    floor = checks.positive("temperature", floor, or_zero=True)
    if problem.walks and floor != 1:
        raise ValueError("A parameter that wanders needs a target with an observation model, and temperature 1.")

    shown = fresh_runs(budget // replicates)
    sampler = PosteriorSampler(
        problem, floor, effective, budget - shown * replicates, seeds, near=_cloud_near(problem, near)
    )
    sampler = sampler if start is None else _going_on(sampler, start)
    settings = {"seed": seed, "temperature": floor, "start": start and digest(sampled(start)[0].log_weight)}
    saving = arguments.saving(out, checkpoint, lambda: problem.identity() | settings)
    return _result(sampler, drive(sampler, sampler.budget, progress, saving), shown)


def _going_on(sampler: PosteriorSampler, start: Posterior) -> PosteriorSampler:
    """A sampler that begins from an earlier posterior."""
    (sample, changed), trace = arguments.changes_since(start, sampler.problem), start.trace
    rows = [Generation(*row) for row in trace.itertuples(index=False, name=None)] if "method" in trace else []
    first = SamplerState(
        None, None, start.runs, tuple(rows or [Generation(1, "filter", start.runs, 1.0, sample.effective)])
    )
    if changed or sample.temperature < sampler.floor:
        first = replace(first, previous=replace(sample.lean(), temperature=math.inf))
        checked = arguments.checked_columns(start, sampler.problem) if sample.temperature == 1 else ()
        return replace(sampler, first=first, checked=checked)
    more = sample.effective * (sample.temperature == sampler.floor)
    return replace(sampler, first=replace(first, sample=sample.lean()), effective=sampler.effective + more)


def _result(sampler: PosteriorSampler, state: SamplerState, shown: int) -> Posterior:
    """The draws, with what the user should know of them."""
    problem, sample, previous, notes = sampler.problem, state.sample, state.previous, []
    assert sample is not None
    if previous and previous.temperature < math.inf and not problem.walks:
        sample = previous if sample.effective < min(COLLAPSED, previous.effective) else sample
    if sample.temperature > sampler.floor > 0:
        notes.append(
            f"These draws are not the posterior: the budget ran out at temperature {sample.temperature:.3g}, not "
            f"{sampler.floor:g}, so the data counted for less than they should. Intervals may be many times too "
            "wide, and a fitted sd or dispersion is biased. Give a larger budget, or allow for more error in the "
            "targets."
        )
    if not sampler.floor:
        notes.append(
            "This is approximate Bayesian computation: the loss was cooled as far as the budget allowed, so the data "
            "count as if they had no error, and intervals narrow as the budget grows. If the loss is a negative "
            "log-likelihood, give temperature=1, or give the target a log_density= instead."
        )
    if sample.effective < 0.9 * sampler.effective:
        notes.append(f"The effective sample size is only {sample.effective:.0f}. Give a larger budget.")
    last = state.trace[-1]._replace(temperature=sample.temperature, effective=sample.effective)
    rng = np.random.default_rng([*sampler.seeds, state.runs])
    record = record_of(problem, sample, sampler.seeds[0], state.runs + shown * problem.replicates)
    judged = with_series(problem, sample.resampled(rng, shown), rng)
    return finished(problem, record, sample, judged, notes, trace=pd.DataFrame([*state.trace[:-1], last]))


def _cloud_near(problem: Problem, near: Calibration | Posterior | None) -> Cloud | None:
    """A posterior's draws, or the candidates of the second half of a search, with a little noise."""
    if near is None:
        return None
    if not isinstance(near, Calibration | Posterior):
        raise TypeError(f"near must be the result of calibrate or posterior, not {near!r}.")
    table = searched(near)
    if set(names := table.columns.drop("weight")) != set(problem.priors):
        raise ValueError(
            f"near is a {type(near).__name__.lower()} of {checks.listing(names)}, "
            f"but this posterior is of {checks.listing(problem.priors)}."
        )
    rng = np.random.default_rng(0)
    points = points_of(problem, table)[resample(rng, table["weight"].to_numpy(), 500)].clip(-2.05, 2.05)
    # It counts as a few draws, since it says where to look and not how widely.
    return Cloud(points + 0.1 * rng.standard_normal(points.shape), np.full(500, 1 / 500), 2.0 * len(names))
