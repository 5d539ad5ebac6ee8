"""Questions about each replicate's outcome: its distribution, what scenarios avert and cost, and what drives it."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxepi import checks, dates, messages
from jaxepi.dates import Time
from jaxepi.plotting import Axes
from jaxepi.results import averted, distributions, frames, measures, sensitivity
from jaxepi.results.design import Design
from jaxepi.results.economics import CostEffectiveness
from jaxepi.results.frames import Names
from jaxepi.results.intervals import Intervals, checked_level
from jaxepi.results.measures import Span
from jaxepi.results.replicates import Replicates
from jaxepi.results.tally import Tally


class Outcomes:
    """The part of `Results` that reduces each replicate's series to one number, and compares those."""

    def __init__(self, design: Design, data: Replicates | Tally) -> None:
        self._design, self._data = design, data

    def describe(
        self,
        outputs: Names = None,
        *,
        measure: str | None = None,
        since: Time | None = None,
        by: Names = None,
        level: float = 0.95,
        above: float | None = None,
    ) -> pd.DataFrame:
        """A table of outcomes: medians with intervals, and means, with one row for each scenario and output.

        Args:
            outputs: by default all that the model or its summary gave; with `since` and no `measure`, the flows.
            measure, since: as for `averted`.
            by: gives a row for each level of this attribute, or each cell of a cross-table.
            level: the share of the replicates that lies from `lower` to `upper`.
            above: adds `chance_above`, the share of the replicates whose outcome exceeds this.

        Returns:
            The `measure`; the `median`, `lower` and `upper`; the `mean` and its standard error `se`; and the period,
            from `since` to `until`. NaN is left out.

        Examples:
            >>> runs.describe("i_num", measure="peak", above=30).columns[3:-2].tolist()
            ['median', 'lower', 'upper', 'mean', 'se', 'chance_above']
        """
        design, span, level = self._design, Span.of(self._design, since), checked_level(level)
        default = [name for name in design.outputs if name not in design.groups]
        if measure is None:
            default = [
                name for name in default if name in design.flows or (since is None and name not in design.from_flows)
            ]
        tables = []
        for output, levels in frames.split(design, outputs, by, default).items():
            for group, column in levels.items():
                own = measures.measure_of(design, column, measure)
                values = measures.measured(self._data, [column], own, span, paired=False)[column]
                labels = {"scenario": design.plan.names(np.arange(len(values))), "output": output}
                labels |= dict(zip(checks.names(by), group, strict=True)) | {"measure": own}
                tables.append(pd.DataFrame(labels).join(distributions.statistics(values, level, above)))
        return span.stated(pd.concat(tables).sort_values("scenario", kind="stable", ignore_index=True))

    def plot_distribution(
        self,
        output: str,
        *,
        measure: str | None = None,
        since: Time | None = None,
        scenarios: Names = None,
        level: float = 0.95,
        above: float | None = None,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw a histogram of an outcome for each scenario, one below another. The arguments are those of `describe`.

        Examples:
            >>> ax = runs.plot_distribution("si_flow", above=10)
        """
        design, span = self._design, Span.of(self._design, since)
        measure = measures.measure_of(design, output := frames.output(design, output), measure)
        values = measures.measured(self._data, [output], measure, span, paired=False)[output]
        shown = {
            str(name): values[design.plan.position(name)] for name in checks.names(scenarios) or design.plan.scenarios
        }
        label = f"{output} at step {design.last:,}" if measure == "final" else f"{measure} of {output}, {span}"
        label = (output if design.summary else label) + f"\n{design.scaling}" * bool(design.scaling)
        return distributions.ridges(shown, label, checked_level(level), above, ax)

    def averted(
        self,
        output: str,
        *,
        baseline: str | None = None,
        doses: str | Mapping[str, float] | None = None,
        measure: str | None = None,
        interval: str = "mean",
        level: float = 0.95,
        since: Time | None = None,
    ) -> pd.DataFrame:
        """How much of an outcome each scenario averts, from replicates paired by their random numbers.

        Args:
            output: the outcome.
            baseline: the scenario to compare with; by default the first.
            doses: the output that counts doses, or their number by scenario. The baseline's are subtracted.
            measure: the output's "total", "mean" or "peak" over time, its "final" value, or the "change" in it. By
                default a flow is summed and any other output is taken at the end.
            interval: "mean" gives a confidence interval for the estimate, which narrows as replicates are added.
                "replicates" gives the range of the replicates' own values, which shows chance and, with `draws`,
                the uncertainty in the parameters.
            level: the interval's coverage.
            since: the first step that counts, or a date in it; by default the first of all.

        Returns:
            One row for each other scenario: the means `baseline` and `outcome`; their difference, `averted`; that as
            a `percent` of the baseline; and that `per_dose`. Each of the last three has a `_lower` and an `_upper`.
            `since` and `until` are the period: as dates if `since` was one, and otherwise as steps.

        Examples:
            >>> deaths = runs.averted("d_flow", baseline="lethal", since=11)
            >>> deaths[["scenario", "since", "until"]].values.tolist()
            [['baseline', 11, 20]]
        """
        design, span, intervals = self._design, Span.of(self._design, since), Intervals(interval, level)
        plan, output = design.plan, frames.output(design, output)
        measure, base = measures.measure_of(design, output, measure), averted.baseline_of(plan, baseline)
        outcomes, given = self._outcome(output, measure, span), None
        if isinstance(doses, str):
            given = self._outcome(doses, None, span)
        elif doses is not None:
            given = averted.given_doses(plan, doses)
        # Processes first run in step 2.
        if since is None and measure == "total" and (parting := averted.parting_step(plan)) > max(design.first, 2):
            day = getattr(parting, "day", None)
            start = parting if day is None else f"{dates.from_days(day):%Y-%m-%d}"
            messages.say(f"percent covers {span}, but the scenarios are the same until since={start!r}.")
        return span.stated(averted.averted_frame(plan, outcomes, given, base, intervals))

    def cost_effectiveness(
        self,
        cost: str,
        effect: str,
        *,
        baseline: str | None = None,
        discount: float | tuple[float, float] = 0.0,
        steps_per_year: float | None = None,
        since: Time | None = None,
        level: float = 0.95,
        interval: str = "mean",
    ) -> CostEffectiveness:
        """What each scenario costs and gains beyond the others, from replicates paired by their random numbers.

        Args:
            cost, effect: the outputs with each step's cost, and its effect, such as quality-adjusted years of life.
            baseline: the scenario that the `table` and the plane compare with; by default the first.
            discount: the yearly rate, or one for costs and one for effects.
            steps_per_year: needed for discounting, unless the run has dates.
            since: the first step that counts, or a date in it, to which later ones are discounted.
            level, interval: as for `averted`.

        Examples:
            >>> valued = runs.assign(cost=lambda r: 50 * r["i_num"], life_years=lambda r: r["num"] / 52)
            >>> found = valued.cost_effectiveness("cost", "life_years", discount=0.03, steps_per_year=52)
            >>> len(found.frontier), found.value_of_information([50_000]).index.tolist()
            (2, [50000.0])
            >>> ax = found.plot("plane")
        """
        design, span, intervals = self._design, Span.of(self._design, since), Intervals(interval, level)
        base, rates = (
            averted.baseline_of(design.plan, baseline),
            discount if isinstance(discount, tuple) else (discount,) * 2,
        )
        costs, effects = (
            measures.discounted(self._data, frames.output(design, name), span, rate, steps_per_year)
            for name, rate in zip((cost, effect), rates, strict=True)
        )
        return CostEffectiveness(span, costs, effects, base, intervals)

    def sensitivity(
        self,
        output: str,
        *,
        baseline: str | None = None,
        measure: str | None = None,
        since: Time | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Which drawn parameters drive an outcome: its partial rank correlation (PRCC) with each, by scenario.

        With a `baseline`, the outcome is what each other scenario averts. The other arguments are as for `averted`.

        Returns:
            By `scenario` and `parameter`, largest first: the `correlation`, and the `lower` and `upper` ends of its
            confidence interval. It is NaN where the other parameters leave nothing to explain.

        Examples:
            >>> varied = je.simulate(model, steps=20, draws=pd.DataFrame({"inf_prob": np.linspace(0.05, 0.5, 8)}))
            >>> varied.sensitivity("si_flow")["parameter"].tolist()
            ['inf_prob']
        """
        plan, span = self._design.plan, Span.of(self._design, since)
        outcomes = dict(zip(plan.scenarios, self._outcome(output, measure, span), strict=True))
        if baseline is not None:
            base = outcomes.pop(list(outcomes)[averted.baseline_of(plan, baseline)])
            outcomes = {name: base - values for name, values in outcomes.items()}
        return span.stated(sensitivity.rank_correlations(plan, outcomes, checked_level(level)), columns=False)

    def _outcome(self, name: str, measure: str | None, span: Span) -> np.ndarray:
        measure = measures.measure_of(self._design, name := frames.output(self._design, name), measure)
        return measures.measured(self._data, [name], measure, span)[name].astype(float)
