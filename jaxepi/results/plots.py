"""Outputs over time: means or medians, with bands for the spread over replicates, data and marks."""

import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from jaxepi import checks, dates, messages, plotting
from jaxepi.results import frames, periods
from jaxepi.results.design import Design
from jaxepi.results.measures import Time
from jaxepi.results.replicates import Replicates, each_replicate, over_replicates
from jaxepi.results.tally import Tally

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Observations: TypeAlias = pd.Series | pd.DataFrame | Mapping[str, pd.Series | pd.DataFrame]
Marks: TypeAlias = Mapping[str, Time | tuple[Time, Time]]

_MOST_PANELS = 24
_MOST_IN_LEGEND = 30


class TimeCourse:
    """The lines and bands of a plot, by step or by period.

    Attributes:
        times: the steps or dates along the horizontal axis.
    """

    def __init__(
        self, design: Design, data: Replicates | Tally, centre: str, level: float | Sequence[float], period: str | None
    ) -> None:
        if design.summary:
            raise ValueError("A summary has no times to plot against. Use plot_distribution, or run without summary=.")
        checks.require_known("centre", centre, ("mean", "median"))
        self.design, self.period, self._data, self._centre = design, period, data, centre
        self._levels = plotting.band_levels(level)
        self.times = design.plan.calendar.dates(design.times) if design.plan.calendar else design.times
        if period is not None:
            self._days = periods.whole_periods(design, period)
            self.times = dates.from_days(self._days[1])

    def of(self, names: Sequence[str]) -> dict[str, np.ndarray]:
        """(scenarios, rows, times) values, whose rows are the centre and then each band's lower and upper edge."""
        q = np.array([0.5, *((1 + side * level) / 2 for level in self._levels for side in (-1, 1))])
        if self.period is not None:
            return {name: self._by_period(name, q) for name in names}
        if self._centre == "mean" and not self._levels:
            return {name: x[:, None] for name, x in self._data.means(names).items()}
        found = {name: x.transpose(0, 2, 1) for name, x in self._data.quantiles(names, q).items()}
        for name, means in (self._data.means(names) if self._centre == "mean" else {}).items():
            found[name][:, 0] = means
        return found

    def position(self, times: Sequence[Time], what: str) -> np.ndarray | pd.DatetimeIndex:
        """Where steps or dates lie along the axis."""
        calendar = self.design.plan.calendar
        if any(map(dates.is_date, times)):
            if calendar is None:
                raise ValueError(f"{what} has dates, so give the model or the run a start_date.")
            return dates.parse(times, what)
        steps = np.array([checks.whole_number(f"A step in {what}", time) for time in times])
        return calendar.dates(steps) if calendar else steps

    def notes(self) -> tuple[str, str]:
        """What the lines and bands are, and any scaling, in full and in brief."""
        (full, brief), scaling = self._meaning(), self.design.scaling
        return f"{full} {scaling}".strip(), f"{brief}\n{scaling}".strip()

    def _meaning(self) -> tuple[str, str]:
        if (replicates := self.design.plan.replicates) == 1:
            return "", ""
        lines, shares = f"Lines are {self._centre}s of {replicates:,} replicates", plotting.percentages(self._levels)
        if not shares:
            return f"{lines}.", ""
        return (
            f"{lines}; bands hold the middle {shares}.",
            f"{self._centre}, {shares} band{'s' * (len(self._levels) > 1)}",
        )

    def _by_period(self, name: str, q: np.ndarray) -> np.ndarray:
        values = periods.by_period(self.design, name, each_replicate(self._data).whole([name])[name], *self._days, None)
        values = values.reshape(len(self.design.plan.scenarios), self.design.plan.replicates, -1)
        found = np.stack([over_replicates(scenario, q).T for scenario in values])
        if self._centre == "mean":
            with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # All may be NaN.
                found[:, 0] = np.nanmean(values, axis=1)
        return found


class _Panel(NamedTuple):
    """Lines, as `TimeCourse.of` gives them, and the data that go with them, by label."""

    lines: Mapping[str, np.ndarray]
    data: Mapping[str, pd.Series]


def plot(
    course: TimeCourse,
    outputs: frames.Names,
    scenarios: frames.Names,
    by: frames.Names,
    panels: str | None,
    observed: Observations | None,
    marks: Marks | None,
    ax: plotting.Place,
) -> "Axes | Figure":
    """`Results.plot`."""
    design = course.design
    whole = [name for name in design.outputs if name not in design.groups]
    default = [name for name in whole if name.endswith("_num")] or whole
    split: Mapping[str, Mapping[object, str]] = {
        name: {", ".join(map(str, cell)) if cell else None: column for cell, column in cells.items()}
        for name, cells in frames.split(design, outputs, by, default).items()
    }
    columns = {f"{name}, {level}" if by else name: x for name, levels in split.items() for level, x in levels.items()}
    ylabel = next(iter(split)) if by and len(split) == 1 else ""
    shown = {str(name): design.plan.position(name) for name in checks.names(scenarios) or design.plan.scenarios}
    if panels is None:
        panels = "scenarios" if len(shown) == 1 and len(columns) > 1 else "outputs"
    checks.require_known("choice of panels", panels, ("outputs", "scenarios"))
    if not isinstance(marks, Mapping | None):
        raise TypeError(f"marks maps labels to times, as in {{'masks': 30, 'closure': (40, 55)}}, not {marks!r}.")
    marked = {str(label): _mark(course, label, time) for label, time in (marks or {}).items()}
    data, names = _observations(course, observed, split), list(columns.values())
    values = course.of(names)

    if panels == "outputs":
        drawn = {
            _with_unit(course, label, [column]): _Panel(
                {name: values[column][at] for name, at in shown.items()}, {"": data[column]} if column in data else {}
            )
            for label, column in columns.items()
        }
        return _draw(course, drawn, None, marked, ax)
    labels = {label.removeprefix(f"{ylabel}, "): column for label, column in columns.items()}
    dots = {label if len(labels) > 1 else "": data[column] for label, column in labels.items() if column in data}
    drawn = {name: _Panel({label: values[x][at] for label, x in labels.items()}, dots) for name, at in shown.items()}
    return _draw(course, drawn, _with_unit(course, ylabel or (names[0] if len(names) == 1 else ""), names), marked, ax)


def _mark(course: TimeCourse, label: str, time: Time | tuple[Time, Time]) -> np.ndarray | pd.DatetimeIndex:
    ends = course.position(time if isinstance(time, tuple | list) else [time], f"the mark {label!r}")
    if len(ends) not in (1, 2) or ends[0] > ends[-1]:
        raise ValueError(f"The mark {label!r} must be a time, or a first and a last, not {time!r}.")
    return ends


def _observations(
    course: TimeCourse, observed: Observations | None, split: Mapping[str, Mapping[object, str]]
) -> dict[str, pd.Series]:
    """The data for each column that has any, indexed by their place along the axis."""
    if observed is None:
        return {}
    if not isinstance(observed, Mapping):
        if len(split) > 1:
            raise ValueError(f"Say which output was observed, as in observed={{{next(iter(split))!r}: ...}}.")
        observed = {next(iter(split)): observed}
    found = {}
    for output, table in observed.items():
        checks.require_known("plotted output", output, split)
        if isinstance(table, pd.Series):
            table = pd.DataFrame({"time": table.index, "value": table.to_numpy()})
        if not isinstance(table, pd.DataFrame) or "value" not in table or not {"date", "time"} & set(table):
            raise TypeError("observed takes a Series by step or date, or a table with 'value' and 'time' or 'date'.")
        columns = {str(level): column for level, column in split[output].items()}
        for group, rows in table.groupby("group", observed=True) if "group" in table else [(None, table)]:
            if None not in split[output]:
                checks.require_known("observed group", str(group), columns)
            elif output in found:
                raise ValueError(
                    "observed has several groups. Keep one, or give by= the attribute of which they are levels."
                )
            times = course.position(rows["date" if "date" in rows else "time"].tolist(), "observed")
            found[columns.get(str(group), output)] = pd.Series(rows["value"].to_numpy(float), times)
            gaps = np.diff(np.unique(times))
            if course.design.adds_up(output) and len(gaps) and (gaps.min() > 1.5 * np.diff(course.times[:2])).any():
                messages.warn(
                    f"The observed values of {output} are further apart than those that are drawn. If they are totals "
                    "by week or month, give period=, such as 'mmwr'."
                )
    return found


def _with_unit(course: TimeCourse, label: str, columns: Sequence[str]) -> str:
    """An axis label, with the unit of some columns if they are all counts of people or all flows."""
    design = course.design
    outputs = [design.groups.get(column, (column,))[0] for column in columns]
    if all(output in design.flows for output in outputs):
        days = design.plan.calendar.step_days if design.plan.calendar else None
        unit = "per day" if days == 1 else "per week" if days == 7 else "per step"
        unit = "per month" if course.period == "month" else "per week" if course.period else unit
    elif all(output == "num" or output.endswith("_num") for output in outputs):
        unit = "people"
    else:
        return label
    return f"{label} ({unit})" if label else unit


def _draw(
    course: TimeCourse,
    panels: Mapping[str, _Panel],
    ylabel: str | None,
    marks: Mapping[str, np.ndarray | pd.DatetimeIndex],
    ax: plotting.Place,
) -> "Axes | Figure":
    """Draw panels that have the same lines.

    With a `ylabel`, the panels have titles and one scale. Without, each has its name on its own axis.
    """
    if len(panels) > _MOST_PANELS:
        raise ValueError(f"That would be {len(panels)} panels. Choose at most {_MOST_PANELS} outputs or scenarios.")
    figure, axes = plotting.grid(len(panels), ax)
    for panel, (title, (lines, data)) in zip(axes, panels.items(), strict=True):
        taken = len(panel.lines)  # in the user's own Axes, go on from the colours that are there
        styles = plotting.styles(taken + len(lines))[taken:]
        # With too many lines to name, the legend has an even sample of them, since their colours run in order.
        named = np.linspace(0, len(lines) - 1, min(len(lines), _MOST_IN_LEGEND)).round()
        for position, (label, (centre, *edges)) in enumerate(lines.items()):
            style, shown = styles[position], label if position in named else None
            for lower, upper in zip(edges[::2], edges[1::2], strict=True):
                plotting.shade(panel, course.times, lower, upper, style["color"], among=len(lines))
            panel.plot(course.times, centre, linewidth=1.6, label=shown, **style)
        for label, values in data.items():
            colour = styles[list(lines).index(label)]["color"] if label else plotting.DATA
            plotting.observed(panel, values.index, values, f"{label}, observed" if label else "observed", colour)
        for label, ends in marks.items():
            plotting.mark(panel, ends, label)
        panel.set(ylabel=title if ylabel is None else ylabel)
        if panel.get_ylim()[1] >= 10_000 and panel.get_yscale() == "linear":
            panel.yaxis.set_major_formatter("{x:,.10g}")
        panel.margins(x=0.015 if data or marks else 0)
        plotting.time_axis(panel, course.times)
        if ylabel is not None and len(panels) > 1:
            panel.set_title(title)
            if panel is not axes[0]:
                panel.sharey(axes[0])
                panel.autoscale(axis="y")
    plotting.finish(axes, ax, *course.notes())
    return axes[0] if len(panels) == 1 else figure
