"""Predictive checks: the data against replicates of them, from the prior or the posterior."""

from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd

from jaxepi.calibration.fits import plots
from jaxepi.calibration.fits.assessment import LEAST_SERIES, replicated, runs_of_one_sign
from jaxepi.calibration.problem import ObservedModel
from jaxepi.calibration.samplers.filtering import Filter
from jaxepi.calibration.samplers.sample import Sample
from jaxepi.plotting import Figure, Place
from jaxepi.runs.lineage import new_numbers

_FALSE_ALARMS = 0.02
LEAST_RUNS = 200


class Check:
    """The data against replicates of them, from `check_priors` or `Posterior.check`. Print it for a summary."""

    def __init__(self, title: str, table: pd.DataFrame, values: pd.DataFrame, axes: plots.Scales) -> None:
        self._title, self._table, self._values, self._axes = title, table, values, axes

    @property
    def passed(self) -> bool:
        """Whether every statistic of the data is one that the replicates could have."""
        return bool(self._table["passed"].all())

    @property
    def table(self) -> pd.DataFrame:
        """By `target`, `group` and `statistic`: `observed`, a 90% `lower` and `upper`, `p_value` and `passed`.

        The statistics are the "total" (or "mean"); and of a series its "peak", its "roughness", its "misfit" (the mean
        squared standardised residual) and its "sign runs". Together they fail a true model at most 2% of the time.
        """
        return self._table.copy()

    @property
    def values(self) -> pd.DataFrame:
        """One row an observed value, with the replicates' mean (`predicted`) and 90% band, and its `residual`."""
        return self._values.rename(columns={"fitted": "predicted"})

    def plot(self, *, ax: Place = None) -> Figure:
        """The data against the replicates, with one panel a series. A title names the statistics that failed."""
        failed = self._table[~self._table["passed"]].groupby(["target", "group"])["statistic"].agg(", ".join)
        return plots.fit(self._values, self._axes, ax, self._title, failed.to_dict())

    def __repr__(self) -> str:
        failed = (~self._table["passed"]).sum()
        verdict = f"{failed} of {len(self._table)} statistics failed" if failed else "passed"
        return f"{self._title}: {verdict}.\n\n{self._table.to_string(index=False, float_format='{:.4g}'.format)}"


def with_new_runs(
    problem: ObservedModel, values: Mapping[str, np.ndarray], count: int, rng: np.random.Generator
) -> Sample:
    """A new epidemic for each of `count` draws, which no data have conditioned."""
    begun = Sample.begun(values, np.zeros(count), problem.replicates)
    if problem.walks:
        return Filter(problem, rng).advanced(begun, problem.steps)
    numbers = new_numbers(rng, len(begun.rows))
    series = problem.run(problem.of_draws(values), numbers.reshape(count, -1))
    return begun.of_whole_runs(numbers, series, problem.steps)


def checked(title: str, problem: ObservedModel, sample: Sample, rng: np.random.Generator) -> Check:
    """A problem's targets against the runs of a sample, whose weights are equal."""
    values, tables, found = problem.of_draws(sample.values), [], {}
    for comparison in problem.comparisons:
        rows, _, copies = replicated(comparison, sample.series, values, sample.replicates, rng)
        tables.append(rows)
        for group, part in rows.groupby("group", sort=False):
            own = copies[:, part.index]
            data = np.vstack([part["observed"], own[np.isfinite(own).all(1)]])
            if len(data) < 2:
                raise ValueError(f"No run has anybody to observe for target {comparison.target.name!r}.")
            for name, (statistic, tail) in _statistics(data[1:], incidence=comparison.target.incidence).items():
                found[comparison.target.name, group, name] = statistic(data), tail
    verdicts = []
    for key, (both, tail) in found.items():
        seen, others = both[0], both[1:]
        tails = {"low": (others <= seen).mean(), "high": (others >= seen).mean()}
        p_value = tails[tail] if tail else min(2 * min(tails.values()), 1.0)
        verdicts.append((*key, seen, *np.quantile(others, plots.BAND), p_value, p_value >= _FALSE_ALARMS / len(found)))
    columns = ["target", "group", "statistic", "observed", "lower", "upper", "p_value", "passed"]
    return Check(title, pd.DataFrame(verdicts, columns=columns), pd.concat(tables, ignore_index=True), problem.axes())


def _statistics(copies: np.ndarray, *, incidence: bool) -> dict[str, tuple[Callable[[np.ndarray], np.ndarray], str]]:
    """Functions of (data sets, values), each with the tail in which it is suspect, or "" for both."""
    mean, sd = copies.mean(0), copies.std(0)
    found: dict[str, tuple[Callable[[np.ndarray], np.ndarray], str]]
    found = {"total": (lambda x: x.sum(1), "")} if incidence else {"mean": (lambda x: x.mean(1), "")}
    if len(mean) > 1:
        found["misfit"] = lambda x: (((x - mean) / np.where(sd > 0, sd, 1)) ** 2).mean(1), "high"
    if len(mean) >= LEAST_SERIES:
        found["peak"] = lambda x: x.max(1), ""
        found["roughness"] = lambda x: np.abs(np.diff(x, 2)).mean(1), ""
        found["sign runs"] = lambda x: runs_of_one_sign(x - mean), "low"
    return found
