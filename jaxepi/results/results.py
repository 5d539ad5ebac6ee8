"""The results of `simulate`."""

import dataclasses
import functools
import html
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxepi import checks, dates, plotting, storage
from jaxepi.dates import Time
from jaxepi.engine.definition import RESERVED_OUTPUTS
from jaxepi.results import frames, periods, plots, scaling
from jaxepi.results.checkpoint import Checkpoint
from jaxepi.results.design import Design
from jaxepi.results.drift import drift_table
from jaxepi.results.frames import Names
from jaxepi.results.histories import Histories
from jaxepi.results.measures import Span, measured
from jaxepi.results.outcomes import Outcomes
from jaxepi.results.replicates import Columns, Derived, Held, Piece, Replicates, each_replicate, series_frame
from jaxepi.results.tally import Tally
from jaxepi.storage import Manifest

_MOST_SHOWN = 20
_MOST_VALUES_SHOWN = 2**27


class Results(Histories, Outcomes):
    """Every scenario's outputs and histories, from `simulate` or `load`.

    Tables are tidy: a row's `scenario`, `sim` (the replicate, from 1) and `time` are columns, beside one column an
    output. Where a method takes `outputs`, that is a name or a list of names. Where it takes `by`, that is an attribute
    that was given to `simulate(by=...)`, or a list of those that were crossed there, and the table has a row for each
    level. With a start date, tables have a `date` too. Where each replicate has its own start, means, quantiles and
    plots go by date, from the earliest.

    Examples:
        >>> model = je.models.si_vital(size=100)
        >>> runs = je.simulate(model, steps=20, replicates=8, seed=1, scenarios=model.scenarios)
        >>> runs.scenarios
        ('baseline', 'lethal')
    """

    def __init__(self, design: Design, data: Replicates | Tally, drift: pd.DataFrame | None = None) -> None:
        super().__init__(design, data)
        self._design, self._data, self._drift = design, data, drift_table(design.plan, []) if drift is None else drift

    @property
    def scenarios(self) -> tuple[str, ...]:
        """The names of the scenarios."""
        return tuple(self._design.plan.scenarios)

    @property
    def replicates(self) -> int:
        """The number of replicates of each scenario."""
        return self._design.plan.replicates

    @property
    def seed(self) -> int:
        """The seed."""
        return self._design.plan.seed

    @property
    def outputs(self) -> tuple[str, ...]:
        """The names of the outputs, or of the summary's values."""
        return self._design.outputs

    @property
    def parameters(self) -> pd.DataFrame:
        """Every parameter, with a row for each scenario and each time from which they change. A drawn value is NaN."""
        return self._design.plan.parameters_frame(self._design.first, self._design.last)

    @property
    def draws(self) -> pd.DataFrame:
        """The drawn parameters, with one row a replicate. A vector is in the columns `name_1`, `name_2` and so on."""
        return self._design.plan.draws_frame()

    @property
    def checkpoint(self) -> Checkpoint:
        """The final state of every replicate, to save or to continue from."""
        if not self._design.state:
            raise ValueError("The final state was not kept. Call simulate with checkpoint=True.")
        return Checkpoint(self._design, {name: self._each().table(f"state_{name}") for name in self._design.state})

    def __getitem__(self, output: str) -> np.ndarray:
        """An output as a read-only array of shape (scenarios, replicates, times); a summary's has no times.

        Examples:
            >>> runs["i_num"].shape
            (2, 8, 20)
        """
        output = frames.output(self._design, output)
        shape = (len(self.scenarios), self.replicates, -1)
        values = self._each().whole([output])[output].reshape(shape[:2] if self._design.summary else shape)
        values.flags.writeable = False
        return values

    def to_frame(self, outputs: Names = None) -> pd.DataFrame:
        """One row for each scenario, sim and time.

        Examples:
            >>> list(runs.to_frame("i_num").columns)
            ['scenario', 'sim', 'time', 'i_num']
        """
        series = self._each().whole(frames.chosen(self._design, outputs))
        return series_frame(self._design, range(self._design.plan.runs), series)

    def assign(self, **columns: Callable[[Columns], ArrayLike]) -> "Results":
        """A copy with derived outputs, as in `runs.assign(prevalence=lambda r: r["i_num"] / r["num"])`.

        Each function is called for one scenario at a time. It is given the outputs so far, `time` and the parameters
        in force, by name, as arrays of shape (replicates, times), and returns one such array. A vector parameter has
        its own axis last. From results on disk it sees only some replicates at once, so it must not mix rows.

        Examples:
            >>> runs.assign(cumulative=lambda r: r["si_flow"].cumsum(axis=-1)).outputs[-1]
            'cumulative'
        """
        data = self._each()
        for name, function in columns.items():
            design = data.design
            if name in (*design.outputs, *RESERVED_OUTPUTS):
                raise ValueError(f"There is already a column called {name!r}. Choose another name.")
            if not callable(function):
                raise TypeError(
                    f"{name} must be a function, such as lambda r: r['i_num'] / r['num'], not {function!r}."
                )
            derived = [Derived(piece, design, name, function) for piece in data.pieces]
            values, read = derived[0].computed()
            pieces: Sequence[Piece] = derived
            if isinstance(held := data.pieces[0], Held):
                pieces = [dataclasses.replace(held, arrays={**held.arrays, name: values})]
            if read & {*design.flows, *design.from_flows}:
                is_flow = periods.is_flow(design, derived[0].applied, data.pieces[0].series(list(read)), values)
                not_flows = design.not_flows + (name,) * (not is_flow)
                design = dataclasses.replace(design, from_flows=(*design.from_flows, name), not_flows=not_flows)
            design = dataclasses.replace(design, outputs=(*design.outputs, name))
            data = Replicates(design, pieces)
        return Results(data.design, data, self._drift)

    def scaled(self, size: float, *, also: Names = None) -> "Results":
        """A copy for a real population of `size` people at the start, of which the model's is a sample.

        Counts and sums over people are multiplied, and means and histories are not. The spread between replicates
        stays that of the smaller population. `also` names any other outputs that grow with the population, such as
        numbers that a process or `assign` works out. Tables say so in `attrs["scaled"]`, and plots in their notes.

        Examples:
            >>> int(runs.scaled(5000)["num"][0, 0, 0])
            5000
        """
        data = scaling.scaled(self._design, self._data, size, also)
        return Results(data.design, data, self._drift)

    def mean(self, outputs: Names = None, *, by: Names = None) -> pd.DataFrame:
        """Means over replicates, with one row for each scenario and time. NaN is left out.

        Examples:
            >>> list(runs.mean("i_num").columns)
            ['scenario', 'time', 'i_num']
        """
        return frames.tidy(self._design, outputs, by, self._data.means, {"time": self._design.times})

    def quantiles(
        self, outputs: Names = None, *, q: float | Sequence[float] = (0.025, 0.5, 0.975), by: Names = None
    ) -> pd.DataFrame:
        """Quantiles over replicates, with one row for each scenario, time and `quantile`. NaN is left out.

        Examples:
            >>> list(runs.quantiles("i_num", q=[0.25, 0.75]).columns)
            ['scenario', 'time', 'quantile', 'i_num']
        """
        levels = np.atleast_1d(np.asarray(q, float))
        if levels.ndim != 1 or not len(levels) or not ((levels >= 0) & (levels <= 1)).all():
            raise ValueError(f"q must be numbers from 0 to 1, such as [0.025, 0.975], not {q!r}.")
        axes = {"time": self._design.times, "quantile": levels}
        return frames.tidy(self._design, outputs, by, lambda names: self._data.quantiles(names, levels), axes)

    def totals(self, outputs: Names = None, *, by: Names = None, since: Time | None = None) -> pd.DataFrame:
        """Sums over time, by default of the flows, with one row for each scenario and sim.

        They cover the whole run, or begin at the step or date `since`, which adds the columns `since` and `until`.
        The table's `attrs["period"]` has the period in words.

        Examples:
            >>> list(runs.totals().columns)
            ['scenario', 'sim', 'd_flow', 'a_flow', 'si_flow']
        """
        if outputs is None and not self._design.flows:
            raise ValueError("No output is a flow. Name the outputs to sum over time.")
        span = Span.of(self._design, since)
        return span.stated(self._by_sim(outputs, by, "total", span, self._design.flows), columns=since is not None)

    def weekly(
        self, outputs: Names = None, *, by: Names = None, period: str = "mmwr", measure: str | None = None
    ) -> pd.DataFrame:
        """Flows summed, and other outputs averaged, with one row for each scenario, sim and week that has ended.

        `period` is "mmwr" (Sunday to Saturday), "week" (Monday to Sunday) or such as "week ending friday", and `date`
        is its last day.
        What `assign` derives from a flow is summed too, unless it is a running total or a ratio of flows. `measure`
        overrules that: it is "total", "mean", or "final" for the value on the last day.
        """
        design = self._design
        first, last = periods.whole_periods(design, period)

        def compute(names: Sequence[str]) -> dict[str, np.ndarray]:
            return {
                name: periods.by_period(design, name, x, first, last, measure)
                for name, x in self._each().whole(names).items()
            }

        axes = {"sim": np.arange(1, self.replicates + 1, dtype=np.int32), "date": dates.from_days(last)}
        return frames.tidy(design, outputs, by, compute, axes)

    def monthly(self, outputs: Names = None, *, by: Names = None, measure: str | None = None) -> pd.DataFrame:
        """Like `weekly`, for calendar months."""
        return self.weekly(outputs, by=by, period="month", measure=measure)

    def to_xarray(self, outputs: Names = None) -> Any:
        """An `xarray.Dataset` with the dimensions `scenario`, `sim` and `time`. It needs the extra `xarray`."""
        design, calendar, sims = self._design, self._design.plan.calendar, np.arange(self.replicates)
        axes: dict[str, Any] = {"scenario": list(self.scenarios), "sim": sims + 1}
        axes |= {} if design.summary else {"time": design.times}
        values = {name: (list(axes), self[name]) for name in frames.chosen(design, outputs)}
        if design.dated and calendar and len(calendar.starts) > 1:
            days = calendar.dates(np.tile(design.times, len(sims)), sims.repeat(len(design.times)))
            axes["date"] = (("sim", "time"), days.to_numpy().reshape(len(sims), -1))
        elif design.dated and calendar:
            axes["date"] = ("time", calendar.dates(design.times))
        axes |= {name: ("sim", x.to_numpy()) for name, x in self.draws.items() if name not in (*axes, *values)}
        return checks.optional("xarray", "to_xarray").Dataset(values, axes, design.marked(pd.DataFrame()).attrs)

    def final(self, outputs: Names = None, *, by: Names = None) -> pd.DataFrame:
        """Values at the last time, by default of all but the flows, with one row for each scenario and sim.

        Examples:
            >>> list(runs.final("i_num").columns)
            ['scenario', 'sim', 'i_num']
        """
        default = [name for name in self.outputs if name not in self._design.flows]
        return self._by_sim(outputs, by, "final", Span.of(self._design, None), default or None)

    def drift(self) -> pd.DataFrame:
        """Each fitted layer's statistics beside their targets, at three times in each scenario.

        A `target` is scaled to the population at that time. `mean` is over the first few `replicates`, and its distance
        from the target is given as `pct_diff`, and in standard errors `se` as `z`.
        """
        return self._drift.copy()

    def plot(
        self,
        outputs: Names = None,
        *,
        scenarios: Names = None,
        by: Names = None,
        panels: str | None = None,
        band: float = 0.95,
        ax: plotting.Place = None,
        level: float | Sequence[float] | None = None,
        centre: str = "mean",
        period: str | None = None,
        observed: plots.Observations | None = None,
        marks: plots.Marks | None = None,
    ) -> Any:
        """Draw means or medians over time, each in bands that hold the middle replicates.

        Args:
            outputs: by default the counts by state.
            scenarios: by default all.
            by: draws each level of this attribute in place of the whole.
            panels: "outputs" gives each output a panel, with a line for each scenario; "scenarios" sets the scenarios
                side by side, with a line for each output. By default the first, unless there is only one scenario.
            band: an older name for `level`.
            ax: the Axes to draw in, which is divided if there are several panels; or one for each.
            level: the share of replicates in the band, by default 0.95; several for nested bands; 0 for none.
            centre: "mean" or "median".
            period: draws each week or month, as `weekly` gives them, in place of each step.
            observed: data to draw as dots: a Series by step or date, or a table with `value` and `time` or `date`,
                and with `by`, `group`. For several outputs, a mapping from outputs to those.
            marks: times to mark, such as interventions, by label. A pair of times is shaded from first to last.

        Returns:
            The Axes of a single panel, or else the Figure.

        Examples:
            >>> ax = runs.plot("i_num", centre="median", level=[0.5, 0.9], marks={"clinic opens": 10})
            >>> figure = runs.plot(["s_num", "i_num"], panels="scenarios", observed={"i_num": pd.Series({5: 14})})
        """
        if level is not None and band != plotting.COVERAGE:
            raise ValueError("band is an older name for level. Give level alone.")
        course = plots.TimeCourse(self._design, self._data, centre, band if level is None else level, period)
        return plots.plot(course, outputs, scenarios, by, panels, observed, marks, ax)

    def save(self, path: storage.PathLike, *, overwrite: bool = False) -> None:
        """Write a folder that `load`, pandas or R reads. With `overwrite`, it may replace something saved earlier.

        Examples:
            >>> runs.save("runs")
            >>> je.load("runs").replicates
            8
        """
        manifest, tables = self._design.stored()
        if len(self._drift):
            tables["drift"] = self._drift
        if isinstance(self._data, Tally):
            manifest["keep"] = "statistics"
            tables |= self._data.stored()
        else:
            manifest["keep"] = "replicates"
            tables["series"] = self.to_frame()
            tables |= {name: self._design.plan.labelled(self._data.table(name)) for name in self._design.tables}
        storage.write_folder(path, "results", manifest, tables, overwrite=overwrite)

    def _each(self) -> Replicates:
        return each_replicate(self._data)

    def _by_sim(
        self, outputs: Names, by: Names, measure: str, span: Span, default: Sequence[str] | None
    ) -> pd.DataFrame:
        axes = {"sim": np.arange(1, self.replicates + 1, dtype=np.int32)}
        compute = functools.partial(measured, self._data, measure=measure, span=span)
        return frames.tidy(self._design, outputs, by, compute, axes, default)

    def _overview(self) -> tuple[list[str], pd.DataFrame | None]:
        """Lines that say what these results are, and a table of their means if that is quick to make."""
        design, plan = self._design, self._design.plan
        lines = [
            f"Results of {design.model}: {plan.replicates:,} replicate{'s' * (plan.replicates > 1)}, "
            f"times {design.first:,} to {design.last:,}, seed {plan.seed}",
            f"scenarios: {checks.listing(self.scenarios)}",
        ]
        lines += [design.scaling] if design.scaling else []
        notes = {"drawn": plan.draws, "histories": design.histories}
        notes["by"] = tuple(dict.fromkeys(" x ".join(checks.names(x)) for _, x, _ in design.groups.values()))
        lines += [f"{key}: {checks.listing(names)}" for key, names in notes.items() if names]
        names = [name for name in self.outputs if name not in design.groups]
        size = plan.runs * len(design.times) * len(names)
        if isinstance(self._data, Replicates) and (not self._data.in_memory or size > _MOST_VALUES_SHOWN):
            return [*lines, f"outputs: {checks.listing(names)}"], None
        rows = {
            f"{name} (total)" if name in design.flows else name: means.sum(1) if name in design.flows else means[:, -1]
            for name, means in self._data.means(names).items()
        }
        lines.append("means:" if design.summary else f"means at time {design.last:,}:")
        return lines, pd.DataFrame(rows, self.scenarios).T

    def __repr__(self) -> str:
        lines, table = self._overview()
        if table is not None:
            lines += table.to_string(float_format=_shown, max_rows=2 * _MOST_SHOWN, max_cols=8).splitlines()
        return "\n  ".join(lines)

    def _repr_html_(self) -> str:
        lines, table = self._overview()
        title, *rest = map(html.escape, lines)
        shown = (
            "" if table is None else table.to_html(float_format=_shown, max_rows=2 * _MOST_SHOWN, max_cols=_MOST_SHOWN)
        )
        return f"<p><strong>{title}</strong><br>{'<br>'.join(rest)}</p>{shown}"


def restored_results(manifest: Manifest, tables: Mapping[str, pd.DataFrame]) -> Results:
    """The results that were saved."""
    design = Design.restored(manifest, tables)
    if manifest["keep"] == "statistics":
        return Results(design, Tally.restored(design, tables), tables.get("drift"))
    shape = (design.plan.runs, len(design.times))
    series = {name: tables["series"][name].to_numpy().reshape(shape) for name in design.outputs}
    numbered = {name: design.plan.numbered(tables[name]) for name in design.tables}
    return Results(design, Replicates(design, [Held(range(design.plan.runs), series, numbered)]), tables.get("drift"))


def _shown(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"
