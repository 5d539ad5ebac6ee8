"""A finished sample as a `Posterior`: its runs against the targets, its trajectories, and what to warn of."""

import itertools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxepi import dates
from jaxepi.calibration.fits import errors
from jaxepi.calibration.fits.assessment import assess
from jaxepi.calibration.fits.plots import BAND
from jaxepi.calibration.fits.posterior import Posterior
from jaxepi.calibration.observation.data import stored_target
from jaxepi.calibration.priors import LEVELS, START
from jaxepi.calibration.problem import ObservedModel, Problem
from jaxepi.calibration.samplers.filtering import Filter
from jaxepi.calibration.samplers.sample import Sample
from jaxepi.calibration.simulator import ModelSimulator
from jaxepi.runs.lineage import Walk
from jaxepi.storage import Manifest

_CORRELATED = 0.8
_UNINFORMED = 0.8
_NEAR_BOUND = 0.1
_NOTABLE_ERROR, _NOTABLE_LOG_ERROR = 0.1, 0.5  # of an interval's width, and of the log-likelihood


def with_series(problem: ObservedModel, sample: Sample, rng: np.random.Generator) -> Sample:
    """A sample's runs, made again from their lineage."""
    if len(sample.lineage.times) > 1:
        return Filter(problem, rng).with_runs(sample)
    numbers = sample.lineage.numbers.reshape(len(sample), -1)
    return sample.of_whole_runs(numbers, problem.run(problem.of_draws(sample.values), numbers), sample.time)


def trajectories(problem: ObservedModel, sample: Sample, since: int = 0, *, by_date: bool = False) -> pd.DataFrame:
    """Weighted means and quantiles, after step `since`, of each output and each parameter that wanders."""
    times, weight = np.arange(since + 1, sample.time + 1), sample.weight.repeat(sample.replicates)
    series = sample.series_after(since) | dict(sample.lineage_after(since).at(times).paths)
    starts = np.atleast_1d({**problem.fixed, **sample.values}.get(START, [])).repeat(sample.replicates)
    calendar = dates.Calendar(starts, problem.step_days) if len(starts) and (by_date or not np.ptp(starts)) else None
    if calendar and by_date:
        flows = problem.simulator.flows if isinstance(problem.simulator, ModelSimulator) else ()
        series = {name: calendar.aligned(x, np.arange(len(x)), flow=name in flows) for name, x in series.items()}
    values = np.hstack(list(series.values())).T.astype(float)
    order = np.argsort(values, 1)
    values = np.take_along_axis(values, order, 1)
    share = np.where(np.isnan(values), 0, weight[order])
    reached = share.cumsum(1)
    table: dict[str, np.ndarray | pd.DatetimeIndex] = {
        "output": np.repeat(list(series), len(times)),
        "time": np.tile(times, len(series)),
    }
    table |= {"date": calendar.dates(table["time"])} if calendar else {}
    with np.errstate(invalid="ignore"):
        table["mean"] = np.nansum(share * values, 1) / reached[:, -1]
    for name, level in zip(("lower", "median", "upper"), (BAND[0], 0.5, BAND[1]), strict=True):
        table[name] = values[np.arange(len(values)), (reached >= level * reached[:, -1:]).argmax(1)]
    return pd.DataFrame(table)


def record_of(problem: Problem, sample: Sample, seed: int, runs: int) -> dict[str, Any]:
    """What a sample was drawn for, as JSON data: enough to replay its runs, and to recognise the same call."""
    conditions = {
        "targets": [stored_target(target) for target in problem.targets],
        "digest": problem.simulator.digest(),
        "params": {name: x for name, x in problem.simulator.parameters.items() if name not in problem.priors},
        "defaults": dict(problem.simulator.defaults),
        "compared": problem.compared,
        "fixed": problem.fixed,
        "walks": problem.walks,
        "step_days": problem.step_days,
        "stream_seed": problem.simulator.seed,
        "temperature": sample.temperature,
        "identity": problem.identity(),
    }
    cold = sample.at(1.0)
    likelihood = [cold.log_likelihood, errors.of_log_likelihood(cold)]
    return problem.description(seed) | {"runs": runs, "conditions": conditions, "log_likelihood": likelihood}


def finished(
    problem: ObservedModel,
    record: Manifest,
    sample: Sample,
    shown: Sample,
    notes: list[str],
    **tables: pd.DataFrame,
) -> Posterior:
    """The posterior of a sample. `shown` are some of its draws, with equal weights and with their series."""
    found = assess(problem, shown.series, problem.of_draws(shown.values), problem.replicates, record["seed"])
    if sample.values and sample.effective >= errors.LEAST_GROUPS:
        notes = _unidentified(sample, record["parameters"]) + notes
    tables |= {"targets": found.targets, "fitted": found.fitted, "residuals": found.residuals}
    tables["smoothed"] = trajectories(problem, sample if sample.worlds else shown, by_date=True)
    tables["draws"] = pd.DataFrame({**sample.values, "weight": sample.weight})
    notes = (
        found.notes + notes + _imprecise(sample, record, problem.walks) + _at_bounds(problem.walks, tables["smoothed"])
    )
    judged = {"fresh_runs": len(shown.rows), "died_out": found.died_out, "notes": notes}
    return Posterior({**record, **judged}, tables, sample, problem.targets)


def _imprecise(sample: Sample, record: Manifest, walks: Mapping[str, Walk]) -> list[str]:
    """Notes on the estimates that another seed would change by enough to matter."""
    loose, error = [], record["log_likelihood"][1]
    for name in (name for name in sample.values if name not in walks):
        ends, spread = errors.quantiles(sample.values[name], sample.weight, sample.family, BAND)
        loose += [name] * bool(spread.max() > _NOTABLE_ERROR * np.ptp(ends) or sample.effective < errors.LEAST_GROUPS)
    notes = [f"Another seed may move the interval of {', '.join(loose)} by over a tenth of its width."] * bool(loose)
    if sample.temperature == 1 and error > _NOTABLE_LOG_ERROR:
        notes.append("The log-likelihood is too uncertain to compare close models, and is probably too low.")
    return notes


def _at_bounds(walks: Mapping[str, Walk], smoothed: pd.DataFrame) -> list[str]:
    """Notes on the wandering parameters whose median comes within a tenth of their range of a bound.

    Distances are on the scale of the walk. A range without two ends counts as 1.
    """
    notes = []
    for name, walk in walks.items():
        path, scale = smoothed[smoothed["output"] == name], walk.scaled
        with np.errstate(invalid="ignore"):
            width = scale(walk.high) - scale(walk.low)
            for bound in (walk.low, walk.high):
                near = np.abs(scale(path["median"]) - scale(bound)) < _NEAR_BOUND * (width if width < math.inf else 1)
                if near.any():
                    notes.append(
                        f"{name} sits at its bound of {bound:g} at step {path['time'][near].iloc[0]:,}. The bounds "
                        "hold for the whole walk, and for forecasts, so widen them if it may go further."
                    )
    return notes


def _unidentified(sample: Sample, parameters: Mapping[str, Manifest]) -> list[str]:
    """Notes on the parameters that the data say little about, alone or apart from each other."""
    names, weights = [name for name in sample.values if "quantiles" in parameters[name]], sample.weight
    quantiles = np.reshape(
        [np.interp(sample.values[x], parameters[x]["quantiles"], LEVELS) for x in names], (-1, len(sample))
    ).T
    centred = quantiles - weights @ quantiles
    covariance = (weights * centred.T) @ centred
    spread = np.sqrt(np.diag(covariance))
    notes = [
        f"The data say little about {name}: its posterior is nearly as wide as its prior."
        for name, width in zip(names, spread * math.sqrt(12), strict=True)  # the prior's quantiles are uniform
        if width > _UNINFORMED
    ]
    for i, j in itertools.combinations(range(len(names)), 2):
        if abs(covariance[i, j]) > _CORRELATED * spread[i] * spread[j]:
            correlation = covariance[i, j] / (spread[i] * spread[j])
            notes.append(
                f"The data cannot separate {names[i]} from {names[j]}: their correlation is {correlation:.2f}."
            )
    return notes
