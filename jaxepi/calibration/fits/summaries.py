"""A finished sample as a `Posterior`: its runs against the targets, its trajectories, and what to warn of."""

import itertools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from jaxepi import dates
from jaxepi.calibration.fits.assessment import BAND, assess
from jaxepi.calibration.fits.results import Posterior
from jaxepi.calibration.observation.targets import stored_evidence
from jaxepi.calibration.priors import START, Walk
from jaxepi.calibration.problem import Problem
from jaxepi.calibration.samplers.sample import Sample
from jaxepi.calibration.simulator import ModelSimulator

_CORRELATED = 0.8
_UNINFORMED = 0.8
_NEAR_BOUND = 0.1


def points_of(problem: Problem, values: Mapping[str, Any]) -> np.ndarray:
    """(draws, d) values of the free parameters, in coordinates in which the prior is a standard normal."""
    quantiles = [prior.quantile(np.asarray(values[name])) for name, prior in problem.priors.items()]
    return special.ndtri(np.column_stack(quantiles).clip(1e-12, 1 - 1e-12))


def trajectories(problem: Problem, sample: Sample, since: int = 0, *, by_date: bool = False) -> pd.DataFrame:
    """Weighted means and quantiles, after step `since`, of each output and each parameter that wanders."""
    times, weight = np.arange(since + 1, sample.time + 1), sample.weight.repeat(sample.replicates)
    series = {name: x[:, since:] for name, x in sample.series.items()} | dict(sample.lineage.at(times).paths)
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
    table: dict[str, Any] = {"output": np.repeat(list(series), len(times)), "time": np.tile(times, len(series))}
    table |= {"date": calendar.dates(table["time"])} if calendar else {}
    with np.errstate(invalid="ignore"):
        table["mean"] = np.nansum(share * values, 1) / reached[:, -1]
    for name, level in zip(("lower", "median", "upper"), (BAND[0], 0.5, BAND[1]), strict=True):
        table[name] = values[np.arange(len(values)), (reached >= level * reached[:, -1:]).argmax(1)]
    return pd.DataFrame(table)


def conditions_of(problem: Problem, sample: Sample) -> dict[str, Any]:
    """What a sample was drawn for, as JSON data: enough to replay its runs, and to recognise the same call."""
    return {
        "targets": [stored_evidence(target) for target in problem.targets],
        "digest": problem.simulator.digest(),
        "params": {name: x for name, x in problem.simulator.parameters.items() if name not in problem.priors},
        "fixed": problem.fixed,
        "walks": problem.walks,
        "step_days": problem.step_days,
        "temperature": sample.temperature,
        "identity": problem.identity() | {"replicates": str(problem.replicates)},
    }


def finished(
    problem: Problem, sample: Sample, shown: Sample, seed: int, runs: int, notes: list[str], **tables: pd.DataFrame
) -> Posterior:
    """The posterior of a sample. `shown` are some of its draws, with equal weights and with their series."""
    values = {**problem.fixed, **{name: x[:, None] for name, x in shown.values.items()}}
    assessment = assess(problem, shown.series, values, problem.replicates, seed)
    if problem.priors and sample.effective >= 20:
        notes = _unidentified(list(problem.priors), points_of(problem, sample.values), sample.weight) + notes
    record = problem.description(seed) | {"runs": runs, "fresh_runs": len(shown) * problem.replicates}
    tables |= {"targets": assessment.targets, "fitted": assessment.fitted}
    tables["smoothed"] = trajectories(problem, sample if sample.series else shown, by_date=True)
    notes = assessment.notes + notes + _at_bounds(problem.walks, tables["smoothed"])
    record |= {"died_out": assessment.died_out, "notes": notes}
    tables["draws"] = pd.DataFrame({**sample.values, "weight": sample.weight})
    return Posterior(record | {"conditions": conditions_of(problem, sample)}, tables, sample)


def _at_bounds(walks: Mapping[str, Walk], smoothed: pd.DataFrame) -> list[str]:
    """Notes on the wandering parameters whose median comes within a tenth of their range of a bound.

    Distances are on the scale of the walk. A range without two ends counts as 1.
    """
    notes = []
    for name, walk in walks.items():
        path, scale = smoothed[smoothed["output"] == name], np.log if walk.low >= 0 else np.positive
        with np.errstate(divide="ignore", invalid="ignore"):
            width = scale(walk.high) - scale(walk.low)
            for bound in (walk.low, walk.high):
                near = np.abs(scale(path["median"]) - scale(bound)) < _NEAR_BOUND * (width if width < math.inf else 1)
                if near.any():
                    notes.append(
                        f"{name} sits at its bound of {bound:g} at step {path['time'][near].iloc[0]:,}. The bounds "
                        "hold for the whole walk, and for forecasts, so widen them if it may go further."
                    )
    return notes


def _unidentified(names: list[str], points: np.ndarray, weights: np.ndarray) -> list[str]:
    """Notes on the parameters that the data say little about, alone or apart from each other."""
    quantiles = special.ndtr(points)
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
