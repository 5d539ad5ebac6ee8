"""Goodness of fit: the targets against runs of the fitted model, and what the user should be warned of."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxepi.calibration.fits.plots import BAND
from jaxepi.calibration.observation.comparison import Comparison, Values
from jaxepi.calibration.problem import FRESH_RUNS, ObservedModel

MOST_FRESH = 500
LEAST_SERIES = 5
"""Fewer values than this have no shape to judge."""

_DEFAULT_TOLERANCE = 0.05
_LEAST_IN_BAND, _MOST_BY_CHANCE, _MOST_MISFIT = 0.7, 0.15, 0.3
_NOISY_COPIES = 2000
_RARE_RUNS = 0.005  # the share of replicates whose residuals may have as few runs of one sign as the data's
_DRIFT = 0.02
_MANY_DIED_OUT = 0.05


class Assessment(NamedTuple):
    """The tables and findings that `Calibration` and `Posterior` both hold."""

    targets: pd.DataFrame
    fitted: pd.DataFrame
    residuals: pd.DataFrame
    died_out: float
    notes: list[str]


def fresh_runs(budget: int) -> int:
    """How much of a budget is kept for judging the fit."""
    return min(max(budget // 10, 8), MOST_FRESH)


def replicated(
    comparison: Comparison, series: Mapping[str, np.ndarray], values: Values, replicates: int, rng: np.random.Generator
) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """A target's values with their bands and residuals; the (sets, rows) expected; and replicated data sets."""
    expected = comparison.expected(comparison.curves(series, replicates), values)
    copies = comparison.observe(rng, expected, values, -(-_NOISY_COPIES // len(expected))).reshape(
        -1, len(comparison.rows)
    )
    runs, noisy = pd.DataFrame(expected[:, 0]), pd.DataFrame(copies)  # pandas skips runs that had nobody to observe
    lower, upper = noisy.quantile(list(BAND)).to_numpy()
    rows = comparison.rows.filter(["group", "date", "time"]).assign(
        observed=comparison.observed,
        fitted=runs.mean(),
        lower=np.maximum(lower, 0) if min(comparison.observed.min(), runs.min().min()) >= 0 else lower,
        upper=upper,
        residual=((comparison.observed - noisy.mean()) / noisy.std()).fillna(0),
    )
    rows.insert(0, "target", comparison.target.name)
    return rows, expected[:, 0], copies


def runs_of_one_sign(residuals: np.ndarray) -> np.ndarray:
    """How many stretches above or below 0 each of (data sets, values) residuals has."""
    return 1 + np.diff(residuals > 0).sum(-1)


def assess(
    problem: ObservedModel, series: Mapping[str, np.ndarray], values: Values, replicates: int, seed: int
) -> Assessment:
    """Compare runs with the targets. The bands are for the mean of `replicates` runs, as it would be observed."""
    sets = len(next(iter(series.values()))) // replicates
    each_run = {name: np.repeat(np.broadcast_to(x, (sets, 1)), replicates, axis=0) for name, x in values.items()}
    rng = np.random.default_rng([seed, FRESH_RUNS])
    verdicts, fitted, notes = [], [], []
    for comparison in problem.comparisons:
        target = comparison.target
        rows, expected, copies = replicated(comparison, series, values, replicates, rng)
        noise = pd.DataFrame(copies - expected.repeat(len(copies) // sets, 0))
        runs, variance = pd.DataFrame(expected), (noise**2).mean().to_numpy()
        fitted.append(rows)
        drifts = _drifts(comparison, series, each_run) if target.equilibrium else np.zeros(len(comparison.groups))
        for (group, part), drift in zip(rows.groupby("group", sort=False), drifts, strict=True):
            verdict = _verdict(comparison, part, runs[part.index], variance[part.index])
            label = target.name + (f" in {group}" if target.by else "")
            pattern = _about_runs(comparison, part, copies[:, part.index])
            met = verdict["met"] and not pattern
            verdicts.append({"target": target.name, "group": group, **verdict, "met": met, "drifting": bool(drift)})
            if pattern:
                notes.append(f"Wrong shape: the residuals of {label} {pattern}. See plot_residuals().")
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
    keys = ["target", "group", "date", "time"]
    fitted_values = table.filter([*keys, "observed", "fitted", "lower", "upper"])
    return Assessment(pd.DataFrame(verdicts), fitted_values, table.filter([*keys, "residual"]), died_out, notes)


def _about_runs(comparison: Comparison, rows: pd.DataFrame, copies: np.ndarray) -> str:
    """The runs test, against replicates, whose residuals are as correlated as the model makes them. Empty if passed.

    Data that are smoother than one epidemic, such as a mean of many, fail only if their residuals are not small.
    """
    copies, observed = copies[np.isfinite(copies).all(1)], rows["observed"].to_numpy()
    if len(rows) < LEAST_SERIES or comparison.model is None or not len(copies):
        return ""
    residuals, tolerance = observed - copies.mean(0), comparison.target.tolerance
    seen, usual = runs_of_one_sign(residuals), runs_of_one_sign(copies - copies.mean(0))
    small = np.abs(residuals).sum() <= (tolerance or _DEFAULT_TOLERANCE) * np.abs(observed).sum()
    if (usual <= seen).mean() >= _RARE_RUNS or (small and (tolerance or (rows["residual"] ** 2).mean() < 0.25)):
        return ""
    return f"fall in {seen} runs of one sign, where the model would give about {usual.mean():.0f}"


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
    if len(rows) >= LEAST_SERIES and comparison.model is not None:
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
