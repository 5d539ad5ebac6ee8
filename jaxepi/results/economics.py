"""Costs against effects, from replicates that are paired by their random numbers."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxepi import checks, plotting
from jaxepi.plotting import Axes, Figure
from jaxepi.results import sensitivity
from jaxepi.results.frames import Names
from jaxepi.results.intervals import Intervals
from jaxepi.results.measures import Span

_MOST_DOTS = 2000
_MARKERS = "Dos^v"
_FEW_THRESHOLDS = 10
_WILLINGNESS = "willingness to pay for a unit of effect"


class CostEffectiveness:
    """Each replicate's discounted cost and effect, from `Results.cost_effectiveness`. Print it for its `frontier`."""

    def __init__(self, span: Span, costs: np.ndarray, effects: np.ndarray, base: int, intervals: Intervals) -> None:
        if not (np.isfinite(costs).all() and np.isfinite(effects).all()):
            raise ValueError("A cost or an effect is NaN or infinite at some time, so it has no total.")
        self._span, self._plan, self._names = span, span.design.plan, list(span.design.plan.scenarios)
        self._costs, self._effects, self._base, self._intervals = costs, effects, base, intervals
        self._against, self._ruled_out = efficient(costs.mean(1), effects.mean(1))

    @property
    def table(self) -> pd.DataFrame:
        """By scenario: the mean `cost` and `effect`; and against the baseline, `extra_cost`, `extra_effect` and `icer`.

        The last three have paired intervals. That of `icer` is NaN if the interval of the extra effect includes 0.
        `verdict` is that of the `frontier` for a scenario that it rules out, and "dominant" for any other that is
        cheaper and better than the baseline. To choose among several scenarios, use the ratios of the `frontier`.
        """
        rows, verdicts = [], []
        for at in range(len(self._names)):
            rows.append(self._row(at, None if at == self._base else self._base))
            cost, effect = (each.mean() for each in self._extra(at, self._base))
            dominant = "dominant" if np.sign(effect) > np.sign(cost) else ""
            verdicts.append("baseline" if at == self._base else self._ruled_out.get(at, dominant))
        return self._span.stated(pd.DataFrame(rows).assign(verdict=verdicts), columns=False)

    @property
    def frontier(self) -> pd.DataFrame:
        """The scenarios by rising cost, each compared `against` the next best that is on the efficiency frontier.

        The columns are otherwise those of `table`. `verdict` is "efficient"; "dominated", if another costs no more and
        gains no less; "extendedly dominated", if a mixture of two others does; or "tied" with an earlier scenario.
        Only those that are efficient have an `icer`, and the best is the last whose `icer` is worth paying.
        """
        order = np.lexsort((-self._effects.mean(1), self._costs.mean(1)))
        table = pd.DataFrame([self._row(at, self._against.get(at)) for at in order])
        table.insert(3, "against", [self._names[self._against[at]] if at in self._against else "" for at in order])
        verdicts = [self._ruled_out.get(at, "efficient") for at in order]
        return self._span.stated(table.assign(verdict=verdicts), columns=False)

    def to_frame(self) -> pd.DataFrame:
        """One row for each scenario and sim, with its `cost` and `effect`."""
        labels = self._plan.labels(np.arange(self._plan.runs))
        return pd.DataFrame(labels | {"cost": self._costs.ravel(), "effect": self._effects.ravel()})

    def acceptability(self, thresholds: ArrayLike | None = None) -> pd.DataFrame:
        """By `threshold` and `scenario`: the `probability` that it has the highest net benefit, and the mean of that.

        A threshold is the willingness to pay for a unit of effect. By default they run from 0 to three times the
        largest `icer`. The mean net benefit is in the column `net_benefit`.
        """
        tables = []
        for each in self._thresholds(thresholds):
            benefit = each * self._effects - self._costs
            best = benefit == benefit.max(0)
            shares = {"probability": (best / best.sum(0)).mean(1), "net_benefit": benefit.mean(1)}
            tables.append(pd.DataFrame({"threshold": each, "scenario": self._names, **shares}))
        return pd.concat(tables, ignore_index=True)

    def value_of_information(self, thresholds: ArrayLike | None = None, *, about: Names = None) -> pd.Series:
        """The expected value of perfect information (EVPI) by threshold, in the units of the costs.

        It is what would be gained by choosing the best scenario for each replicate, and so includes knowing how chance
        falls, which no study can tell. `about` names drawn parameters, and gives the value of knowing those alone
        (EVPPI), by regression on them.
        """
        costs, effects = self._costs - self._costs[self._base], self._effects - self._effects[self._base]
        if about is not None:
            costs, effects = (sensitivity.expected_given(self._plan, checks.names(about), x) for x in (costs, effects))
        worth, values = self._thresholds(thresholds), []
        for each in worth:
            benefit = each * effects - costs
            values.append((benefit.max(0) - benefit[benefit.mean(1).argmax()]).mean())
        return pd.Series(values, pd.Index(worth, name="threshold"), name="value_of_information")

    def sensitivity(self, threshold: float) -> pd.DataFrame:
        """What drives each scenario's net benefit over the baseline's, as in `Results.sensitivity`."""
        if threshold is None or len(worth := self._thresholds(threshold)) != 1:
            raise ValueError(f"Net benefit needs one threshold, such as 50_000, not {threshold!r}.")
        benefit = worth * self._effects - self._costs
        extra = {name: benefit[at] - benefit[self._base] for at, name in enumerate(self._names) if at != self._base}
        return sensitivity.rank_correlations(self._plan, extra, self._intervals.level)

    def plot(
        self, kind: str = "acceptability", *, thresholds: ArrayLike | None = None, ax: plotting.Place = None
    ) -> "Axes | Figure":
        """Draw the "acceptability" curves, the "plane" with its frontier, the value of "information", or a "tornado".

        The plane shows the first 2,000 replicates. A tornado has the `sensitivity` at one threshold, in a panel for
        each scenario.
        """
        checks.require_known("kind of plot", kind, ("acceptability", "plane", "information", "tornado"))
        if kind == "tornado":
            table, worth = self.sensitivity(thresholds), self._thresholds(thresholds)[0]  # type: ignore[arg-type]
            outcome = f"the net benefit over {self._names[self._base]}, at {worth:,.10g} a unit of effect"
            return sensitivity.tornado(table, outcome, self._intervals.level, ax)
        worth, panel = self._thresholds(thresholds), plotting.grid(1, ax)[1][0]
        note = self._draw_plane(panel) if kind == "plane" else self._draw_curves(panel, kind, worth)
        for axis in (panel.xaxis, panel.yaxis):
            axis.set_major_formatter("{x:,.10g}")
        panel.locator_params(axis="x", nbins=5)
        plotting.finish([panel], ax, note, least=1)
        return panel

    def __repr__(self) -> str:
        shown = self.frontier.set_index("scenario").map(
            lambda x: x if isinstance(x, str) else "" if np.isnan(x) else f"{x:,.0f}" if abs(x) > 1e5 else f"{x:,.6g}"
        )
        kind = "confidence intervals" if self._intervals.kind == "mean" else "ranges of the replicates"
        heading = f"The efficiency frontier over {self._span}, with {100 * self._intervals.level:g}% {kind}"
        return f"{heading}\n{shown.T.to_string()}"

    def _draw_curves(self, panel: "Axes", kind: str, worth: np.ndarray) -> str:
        marker = "o" if len(worth) <= _FEW_THRESHOLDS else ""
        if kind == "information":
            panel.plot(worth, self.value_of_information(worth), marker=marker, color=plotting.COLOURS[0])
            panel.set(xlabel=_WILLINGNESS, ylabel="expected value of perfect information", ylim=(0, None))
            return "The mean gain in net benefit from choosing the best scenario for each replicate."
        curves = self.acceptability(worth)["probability"].to_numpy().reshape(len(worth), -1).T
        for name, curve, style in zip(self._names, curves, plotting.styles(len(curves)), strict=True):
            panel.plot(worth, curve, marker=marker, label=name, **style)
        panel.set(xlabel=_WILLINGNESS, ylabel="probability of being best", ylim=(-0.02, 1.02))
        return f"The share of {self._plan.replicates:,} replicates in which a scenario has the highest net benefit."

    def _draw_plane(self, panel: "Axes") -> str:
        for at, (name, colour) in enumerate(zip(self._names, plotting.colours(len(self._names)), strict=True)):
            if at != self._base:
                cost, effect = self._extra(at, self._base)
                dots: dict[str, Any] = {"color": colour, "marker": _MARKERS[at % len(_MARKERS)], "linestyle": ""}
                panel.plot(effect[:_MOST_DOTS], cost[:_MOST_DOTS], alpha=0.3, markersize=3, markeredgewidth=0, **dots)
                means = [effect.mean()], [cost.mean()]
                panel.plot(*means, markersize=8, markeredgecolor="white", zorder=3, label=name, **dots)
        kept = [at for at in self._costs.mean(1).argsort() if at not in self._ruled_out]
        cost, effect = np.mean([self._extra(at, self._base) for at in kept], axis=2).T
        panel.plot(effect, cost, color=plotting.DATA, linewidth=1.1, label="frontier" if len(kept) > 1 else None)
        panel.set(xlabel=f"extra effect, against {self._names[self._base]}", ylabel="extra cost")
        panel.axhline(0, color=plotting.GREY, linewidth=0.8)
        panel.axvline(0, color=plotting.GREY, linewidth=0.8)
        return "Small marks are replicates, and large ones their means."

    def _thresholds(self, given: ArrayLike | None) -> np.ndarray:
        if given is None:
            ratios = self.frontier["icer"].dropna()
            ratios = ratios if len(ratios) else self.table["icer"].abs()
            return np.linspace(0, 3 * (ratios.max() if (ratios > 0).any() else 1), 101)
        worth = np.atleast_1d(np.asarray(given, float))
        if worth.ndim != 1 or not len(worth) or not (np.isfinite(worth) & (worth >= 0)).all():
            raise ValueError(f"thresholds are numbers from 0 up, such as [50_000, 100_000], not {given!r}.")
        return worth

    def _extra(self, at: int, against: int) -> tuple[np.ndarray, np.ndarray]:
        return self._costs[at] - self._costs[against], self._effects[at] - self._effects[against]

    def _row(self, at: int, against: int | None) -> dict[str, str | float]:
        cost, effect = self._extra(at, at if against is None else against)
        found = self._intervals.ratio("extra_cost", cost) | self._intervals.ratio("extra_effect", effect)
        found |= self._intervals.unstable_ratio("icer", cost, effect)
        means = {"scenario": self._names[at], "cost": self._costs[at].mean(), "effect": self._effects[at].mean()}
        return means | (dict.fromkeys(found, np.nan) if against is None else found)


def efficient(costs: np.ndarray, effects: np.ndarray) -> tuple[dict[int, int], dict[int, str]]:
    """For each option on the frontier but the cheapest, the one before it; and for each of the rest, why it is not."""
    kept: list[int] = []
    ruled_out: dict[int, str] = {}
    order = np.lexsort((-effects, costs)).tolist()

    def ratio(cheaper: int, dearer: int) -> float:
        return (costs[dearer] - costs[cheaper]) / (effects[dearer] - effects[cheaper])

    for at in order:
        if kept and effects[at] <= effects[kept[-1]]:
            tied = (costs[at], effects[at]) == (costs[kept[-1]], effects[kept[-1]])
            ruled_out[at] = "tied" if tied else "dominated"
            continue
        while len(kept) > 1 and ratio(kept[-2], kept[-1]) > ratio(kept[-1], at):
            ruled_out[kept.pop()] = "extendedly dominated"
        kept.append(at)
    return dict(zip(kept[1:], kept, strict=False)), ruled_out
