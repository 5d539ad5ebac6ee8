"""Goodness of fit: the targets against runs of the fitted model, and what the user should be warned of."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxepi.calibration.observation.comparison import Comparison, Values
from jaxepi.calibration.problem import FRESH_RUNS, Observed

BAND = (0.05, 0.95)

_DEFAULT_TOLERANCE = 0.05
_LEAST_IN_BAND, _MOST_BY_CHANCE, _MOST_MISFIT = 0.7, 0.15, 0.3
_NOISY_COPIES = 2000
_DRIFT = 0.02
_MANY_DIED_OUT = 0.05


class Assessment(NamedTuple):
    """The tables and findings that `Calibration` and `Posterior` both hold."""

    targets: pd.DataFrame
    fitted: pd.DataFrame
    died_out: float
    notes: list[str]


def fresh_runs(budget: int) -> int:
    """How much of a budget is kept for judging the fit."""
    return min(max(budget // 10, 8), 500)


def fresh_series(problem: Observed, values: Values, sets: int, replicates: int) -> Mapping[str, np.ndarray]:
    """Make `sets` of `replicates` runs that fitting has not seen, with values that broadcast to (sets, 1)."""
    return problem.run(values, FRESH_RUNS + np.arange(sets * replicates).reshape(sets, replicates))


def assess(
    problem: Observed, series: Mapping[str, np.ndarray], values: Values, replicates: int, seed: int
) -> Assessment:
    """Compare runs with the targets. The bands are for the mean of `replicates` runs, as it would be observed."""
    sets = len(next(iter(series.values()))) // replicates
    each_run = {name: np.repeat(np.broadcast_to(x, (sets, 1)), replicates, axis=0) for name, x in values.items()}
    rng = np.random.default_rng([seed, FRESH_RUNS])
    verdicts, fitted, notes = [], [], []
    for comparison in problem.comparisons:
        target = comparison.target
        expected = comparison.expected(comparison.curves(series, replicates), values)
        noisy = comparison.observe(rng, np.repeat(expected, -(-_NOISY_COPIES // sets), axis=1), values)
        noisy = pd.DataFrame(noisy.reshape(-1, noisy.shape[-1]))
        variance = pd.DataFrame(comparison.variance(expected, values)[:, 0]).mean().to_numpy()
        runs = pd.DataFrame(expected[:, 0])  # pandas skips the runs that had nobody to observe
        lower, upper = noisy.quantile(list(BAND)).to_numpy()
        rows = comparison.rows.filter(["group", "date", "time"]).assign(
            observed=comparison.observed,
            fitted=runs.mean(),
            lower=np.maximum(lower, 0) if min(comparison.observed.min(), runs.min().min()) >= 0 else lower,
            upper=upper,
        )
        fitted.append(rows.assign(target=target.name))
        drifts = _drifts(comparison, series, each_run) if target.equilibrium else np.zeros(len(comparison.groups))
        for (group, part), drift in zip(rows.groupby("group", sort=False), drifts, strict=True):
            verdict = _verdict(comparison, part, runs[part.index], variance[part.index])
            verdicts.append({"target": target.name, "group": group, **verdict, "drifting": bool(drift)})
            label = target.name + (f" in {group}" if target.by else "")
            if not verdict["met"]:
                notes.append(
                    f"Not reached: {label} is {verdict['fitted']:.4g} against {verdict['observed']:.4g} observed"
                    + (_about_series(part) if len(part) > 1 else ".")
                )
            if drift:
                notes.append(
                    f"Not at equilibrium: {label} still changed by {drift:+.0%} between the last two fifths of its "
                    "run. Give more steps."
                )

    died_out = float(np.all([_died_out(each, series, each_run) for each in problem.comparisons], axis=0).mean())
    if died_out >= _MANY_DIED_OUT:
        notes.append(
            f"{died_out:.0%} of the runs died out early. They count towards the fit and its bands; if the data are "
            "from an outbreak that took off, start with more cases."
        )
    table = pd.concat(fitted, ignore_index=True)
    columns = ["target", "group", "date", "time", "observed", "fitted", "lower", "upper"]
    return Assessment(pd.DataFrame(verdicts), table.filter(columns), died_out, notes)


def _about_series(rows: pd.DataFrame) -> str:
    inside = rows["observed"].between(rows["lower"] - 1e-9, rows["upper"] + 1e-9).mean()
    misfit = (rows["observed"] - rows["fitted"]).abs().sum() / max(rows["observed"].abs().sum(), 1e-300)
    return f". Its errors add up to {misfit:.0%} of the total, and {inside:.0%} of its values are in the 90% band."


def _verdict(comparison: Comparison, rows: pd.DataFrame, runs: pd.DataFrame, variance: np.ndarray) -> dict[str, float]:
    """One group's total (of incidence) or mean (of prevalence) against the fit, and whether it counts as met."""
    target = comparison.target
    weight = 1 if target.incidence else 1 / len(rows)
    observed, fitted = weight * rows["observed"].sum(), weight * rows["fitted"].sum(skipna=False)
    inside = rows["observed"].between(rows["lower"] - 1e-9, rows["upper"] + 1e-9).mean()
    allowed = (target.tolerance or _DEFAULT_TOLERANCE) * abs(observed)
    # One number is a target for the mean of the runs, but a series is the course of a single epidemic.
    between_runs = runs.sum(axis=1, skipna=False).var(ddof=0) / (len(runs) if len(rows) == 1 else 1)
    chance, shape_fits = 2 * weight * np.sqrt(variance.sum() + between_runs), True
    if len(rows) >= 5 and comparison.model is not None:
        shape_fits = inside >= _LEAST_IN_BAND
        if rows["observed"].min() >= 0:
            # A fitted dispersion can make the bands wide enough to cover anything, so the allowance for chance is
            # capped: at a share of the total, or at two Poisson standard errors if that is more.
            counting, total = comparison.least_variance(comparison.observed)[rows.index], rows["observed"].sum()
            chance = min(chance, weight * max(_MOST_BY_CHANCE * total, 2 * np.sqrt(counting.sum())))
            misfit = (rows["observed"] - rows["fitted"]).abs().sum()
            shape_fits &= misfit <= max(_MOST_MISFIT, target.tolerance or 0) * total + np.sqrt(counting).sum()
    if target.tolerance is None:
        allowed = max(allowed, chance)
    return {
        "observed": observed,
        "fitted": fitted,
        "pct_diff": 100 * (fitted - observed) / abs(observed) if observed else np.nan,
        "in_band": inside,
        "met": bool(abs(fitted - observed) <= allowed and shape_fits),
    }


def _drifts(comparison: Comparison, series: Mapping[str, np.ndarray], values: Values) -> np.ndarray:
    """By group, the relative change between the last two fifths of the time up to the target's end; 0 if slight."""
    output = comparison.stack(series, comparison.target.output)
    if comparison.target.denominator:
        output = output / np.maximum(comparison.stack(series, comparison.target.denominator), 1)
    end = int(np.clip(np.round(comparison.window(values)[1].max()), 1, output.shape[-1]))
    fifth = max(end // 5, 1)
    last, before = (np.nan_to_num(output[..., max(stop - fifth, 0) : max(stop, 1)]) for stop in (end, end - fifth))
    change = last.mean(axis=-1) - before.mean(axis=-1)
    level = np.maximum(np.abs(last.mean(axis=(0, -1))), np.abs(before.mean(axis=(0, -1))))
    mean, error = change.mean(axis=0), change.std(axis=0) / np.sqrt(len(change))
    clear = np.abs(mean) > np.maximum(3 * error, _DRIFT * level)
    return np.divide(mean, level, out=np.zeros_like(mean), where=clear)


def _died_out(comparison: Comparison, series: Mapping[str, np.ndarray], values: Values) -> np.ndarray:
    """By run, whether the output stopped changing after less than a tenth of the observed change."""
    output = np.nan_to_num(comparison.stack(series, comparison.target.output))
    ending = output[..., -max(output.shape[-1] // 10, 2) :]
    still = (ending == (0 if comparison.target.incidence else ending[..., :1])).all(axis=(1, 2))

    # Without an epidemic the output would be 0 or, like the number susceptible, stay where it began.
    def resting(x: np.ndarray) -> np.ndarray:
        return np.broadcast_to(np.where(x[..., -1:] == 0, 0, x[..., :1]), x.shape)

    columns = comparison.columns(comparison.target.output)
    without = {**series, **{column: resting(np.nan_to_num(series[column])) for column in columns}}
    reached, baseline = (
        np.nansum(comparison.expected(comparison.curves(runs), values)[:, 0], axis=-1) for runs in (series, without)
    )
    way = comparison.observed.sum() - baseline
    return still & ((reached - baseline) * np.sign(way) < 0.1 * np.abs(way))
