"""Series by week or by month."""

from collections.abc import Callable, Mapping

import numpy as np

from jaxepi import checks, dates
from jaxepi.results.design import Design
from jaxepi.results.replicates import Columns, Held


def whole_periods(design: Design, period: str) -> tuple[np.ndarray, np.ndarray]:
    """The first and the last day of each period that every replicate reports to its end."""
    checks.require_known("period", period, dates.CALENDAR_PERIODS)
    if (calendar := design.plan.calendar) is None or design.summary:
        raise ValueError("These results have no dates. Give the model or simulate a start_date, and no summary.")
    # A first period may begin before step 1, when there were no events. It may not begin before a checkpoint, since
    # the events before that are unknown.
    begin = calendar.first_days() if design.first == 1 else calendar.days(design.first, calendar.each).max()
    days = np.arange(np.floor(begin), float(calendar.days(design.last + 1)))
    first, last = map(np.unique, dates.calendar_window(days, period))
    whole = (calendar.elapsed(last + 1) <= design.last) & ((first >= begin) | (design.first == 1))
    return first[whole], last[whole]


def is_flow(
    design: Design, function: Callable[[Columns], np.ndarray], read: Mapping[str, np.ndarray], values: np.ndarray
) -> bool:
    """Whether the `values` that a function made of the outputs `read` add up over time.

    The function is tried on other events. A running total still shows, at the end, one more event in the first step.
    A ratio of flows does not change when they all double.
    """

    def tried(change: Callable[[str, np.ndarray], np.ndarray]) -> np.ndarray:
        series = {
            name: change(name, x) if name in (*design.flows, *design.from_flows) else x for name, x in read.items()
        }
        with np.errstate(all="ignore"):
            return np.asarray(function(Columns(Held(range(len(values)), series, {}), design)), float)

    try:
        one_more = tried(lambda name, x: x + (design.times == design.first if design.adds_up(name) else 1))
        doubled = tried(lambda _, x: 2 * x)
    except (LookupError, ValueError):  # such as a table that is indexed by a count
        return True
    is_ratio = values.dtype.kind == "f" and values.any() and np.allclose(doubled, values, 1e-6, 0, equal_nan=True)
    return not is_ratio and np.allclose(one_more[:, -1], values[:, -1], 1e-12, 0, equal_nan=True)


def by_period(
    design: Design, name: str, values: np.ndarray, first: np.ndarray, last: np.ndarray, measure: str | None
) -> np.ndarray:
    """(runs, periods) totals, means or final values of an output. A step in two periods is split between them."""
    measure = measure or ("total" if design.adds_up(name) else "mean")
    checks.require_known("measure", measure, ("total", "mean", "final"))
    calendar, flow = design.plan.calendar, measure == "total"
    assert calendar is not None
    replicates = np.arange(len(values))[:, None] % design.plan.replicates
    begin, end = (calendar.elapsed(day, replicates) - (design.first - 1) for day in (first, last + 1))
    if measure == "final":
        return np.take_along_axis(values, np.clip(np.ceil(end).astype(int) - 1, 0, None), 1)

    def between(series: np.ndarray) -> np.ndarray:
        running, found = np.pad(series.cumsum(1, dtype=float), ((0, 0), (1, 0))), []
        for time in (np.maximum(x, 0) if flow else x for x in (begin, end)):
            step = np.clip(np.floor(time), 0, series.shape[1] - 1).astype(int)
            found.append(np.take_along_axis(running, step, 1) + (time - step) * np.take_along_axis(series, step, 1))
        return found[1] - found[0]

    known = np.isfinite(values)
    with np.errstate(invalid="ignore"):
        return between(np.where(known, values, 0)) / (1 if flow else between(known))
