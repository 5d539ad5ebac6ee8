"""One number a replicate from its series: such as a total or a peak, over the steps that count."""

import numbers
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxepi import checks, dates
from jaxepi.dates import Time
from jaxepi.results.design import Design
from jaxepi.results.replicates import Replicates, each_replicate
from jaxepi.results.tally import Tally

MEASURES = ("total", "final", "mean", "peak", "change")


@dataclass(frozen=True)
class Span:
    """The steps that count: from `since`, or else from the first, to the last.

    Attributes:
        design: what was run.
        first: (replicates,) each replicate's first step that counts. They differ if they start on different dates.
        since: as the user gave it.
    """

    design: Design
    first: np.ndarray
    since: Time | None

    @classmethod
    def of(cls, design: Design, since: Time | None) -> "Span":
        replicates, calendar = np.arange(design.plan.replicates), design.plan.calendar
        if since is None:
            return cls(design, np.full(len(replicates), design.first), None)
        if design.summary:
            raise ValueError("A summary has no times for since= to choose from. Choose them inside the summary.")
        if not dates.is_date(since):
            step = checks.whole_number("since", since, design.first, design.last)
            return cls(design, np.full(len(replicates), step), step)
        if calendar is None:
            raise ValueError(f"since={since!r} is a date, so give the model or the run a start_date.")
        first = calendar.step_of(dates.day_of(since, "since"), replicates)
        # A replicate may start after the date, since it had no events before. One that goes on from a checkpoint had.
        if first.max() > design.last or (first.max() if design.first == 1 else first.min()) < design.first:
            raise ValueError(f"since={since!r} is outside these results, which cover {cls.of(design, None)}.")
        return cls(design, np.maximum(first, design.first), since)

    def elapsed(self, runs: range) -> np.ndarray:
        """(runs, times) the steps since the first that counts. They are negative before it."""
        return self.design.times - self.first[np.asarray(runs) % len(self.first), None]

    def __str__(self) -> str:
        design, calendar = self.design, self.design.plan.calendar
        steps = f"steps {self.first.max():,} to {design.last:,}"
        if calendar is None or (len(calendar.starts) > 1 and not dates.is_date(self.since)):
            return steps
        since, until = self._dates()
        if len(calendar.starts) > 1:
            return f"{since:%Y-%m-%d} to each replicate's step {design.last:,}"
        return f"{since:%Y-%m-%d} to {until:%Y-%m-%d} ({steps})"

    def stated(self, table: pd.DataFrame, *, columns: bool = True) -> pd.DataFrame:
        """A table that says what it covers: in words in `attrs["period"]`, and in the columns `since` and `until`.

        Those are steps, unless `since` was given as a date.
        """
        if columns:
            since, until = self._dates() if dates.is_date(self.since) else (int(self.first.max()), self.design.last)
            table = table.assign(since=since, until=until)
        table.attrs["period"] = str(self)
        return self.design.marked(table)

    def _dates(self) -> tuple[pd.Timestamp, pd.Timestamp]:
        """The first and the last day of the replicate that starts earliest."""
        calendar = self.design.plan.calendar
        assert calendar is not None
        after = calendar.dates(self.design.last + 1)
        return calendar.dates(self.first.max()), after.ceil("D") - pd.Timedelta(days=1)


def measure_of(design: Design, name: str, measure: str | None) -> str:
    """The measure that was asked for, or else the total of a flow and the final value of any other output."""
    if measure is None and name in design.from_flows:
        raise ValueError(
            f"{name!r} is derived from a flow. Give measure='total' to sum it over time, or measure='final' to "
            "take its last value. (For doses, name the flow itself.)"
        )
    measure = measure or ("total" if name in design.flows else "final")
    checks.require_known("measure", measure, MEASURES)
    return measure


def measured(
    data: Replicates | Tally, names: Sequence[str], measure: str, span: Span, *, paired: bool = True
) -> dict[str, np.ndarray]:
    """Some outputs' measures, of shape (scenarios, replicates).

    Unless they must be `paired`, running statistics can give the final values too, in rising order.
    """
    if measure == "final" and span.since is not None:
        raise ValueError(
            f"{names[0]!r} is taken at the last time, on which since= has no bearing. Name a flow, or give "
            "measure='change' for a running total, or 'total', 'mean' or 'peak'."
        )
    if isinstance(data, Tally) and measure == "final" and not paired:
        return {name: data.final_values(name) for name in names}

    def reduce(runs: range, values: np.ndarray) -> np.ndarray:
        if measure == "final":
            return values[:, -1]
        counts = span.elapsed(runs) >= 0
        if measure == "change":
            return values[:, -1].astype(float) - values[np.arange(len(values)), (counts.argmax(axis=1) - 1).clip(0)]
        if measure == "peak":
            return np.fmax.reduce(np.where(counts, values, values[:, -1:]), axis=1)
        total = values.sum(axis=1, dtype=float if values.dtype.kind == "f" else np.int64, where=counts)
        return total if measure == "total" else total / counts.sum(axis=1)

    return {name: x.reshape(-1, len(span.first)) for name, x in each_replicate(data).reduced(names, reduce).items()}


def discounted(data: Replicates | Tally, name: str, span: Span, rate: float, per_year: float | None) -> np.ndarray:
    """An output's totals, of shape (scenarios, replicates), discounted at a yearly rate to the span's first step."""
    design = span.design
    if isinstance(rate, bool) or not isinstance(rate, numbers.Real) or not 0 <= rate < 1:
        raise ValueError(f"A discount is a yearly rate from 0 to under 1, such as 0.03, not {rate!r}.")
    if design.summary and rate:
        raise ValueError("A summary has no times to discount. Discount inside the summary, or run without one.")
    if per_year is None and design.plan.calendar:
        per_year = 365.25 / design.plan.calendar.step_days
    if rate and not (isinstance(per_year, numbers.Real) and 0 < per_year < np.inf):
        raise ValueError("Discounting needs steps_per_year, such as 52, or a run that has a start_date.")

    def reduce(runs: range, values: np.ndarray) -> np.ndarray:
        elapsed = span.elapsed(runs)
        return (values * (1.0 + rate) ** (-elapsed.clip(0) / (per_year or 1))).sum(axis=1, where=elapsed >= 0)

    return each_replicate(data).reduced([name], reduce)[name].reshape(-1, len(span.first))
