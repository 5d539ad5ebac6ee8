"""Outcomes averted, from replicates that are paired by their random numbers."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxepi.results.design import Plan
from jaxepi.results.intervals import Intervals


def baseline_of(plan: Plan, baseline: str | None) -> int:
    """The number of the scenario with which the others are compared."""
    if len(plan.scenarios) < 2:
        raise ValueError("There is only one scenario. Run the baseline and the others in one call of simulate.")
    return 0 if baseline is None else plan.position(baseline)


def averted_frame(
    plan: Plan, outcomes: np.ndarray, doses: np.ndarray | None, base: int, intervals: Intervals
) -> pd.DataFrame:
    """The table of `Results.averted`, from outcomes and doses of shape (scenarios, replicates)."""
    rows, others = [], np.delete(np.arange(len(plan.scenarios)), base)
    for at in others:
        averted = outcomes[base] - outcomes[at]
        row = {"baseline": outcomes[base].mean(), "outcome": outcomes[at].mean()}
        row |= intervals.ratio("averted", averted) | intervals.ratio("percent", averted, outcomes[base] / 100)
        rows.append(row | ({} if doses is None else intervals.ratio("per_dose", averted, doses[at] - doses[base])))
    frame = pd.DataFrame(rows)
    frame.insert(0, "scenario", plan.names(others).remove_unused_categories())
    return frame


def given_doses(plan: Plan, doses: "Mapping[str, float] | pd.Series") -> np.ndarray:
    """Doses of shape (scenarios, replicates), from a number for each scenario that has any."""
    if not isinstance(doses, Mapping | pd.Series):
        raise TypeError(f"doses must be the name of an output, or a mapping from scenarios to doses, not {doses!r}.")
    numbers = np.zeros((len(plan.scenarios), plan.replicates))
    for scenario, number in doses.items():
        if not 0 <= number < np.inf:
            raise ValueError(f"The doses of scenario {scenario!r} must be a number from 0 up, not {number!r}.")
        numbers[plan.position(scenario)] = number
    return numbers


def parting_step(plan: Plan) -> int:
    """The first step at which the scenarios' parameters differ; 1 if they never do."""
    for step in sorted({step for changes in plan.scenarios.values() for timed in changes.values() for step in timed}):
        first, *others = (plan.periods(scenario, step)[-1][1] for scenario in plan.scenarios)
        for other in others:
            for name in first.keys() | other.keys():
                unchanged = np.nan if name in plan.draws else plan.base[name]
                if not np.array_equal(first.get(name, unchanged), other.get(name, unchanged)):
                    return step
    return 1
