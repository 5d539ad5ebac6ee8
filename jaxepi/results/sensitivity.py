"""How an outcome depends on the drawn parameters: rank correlations, a regression, and the tornado plot."""

import itertools
from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy import special

from jaxepi import checks, messages, plotting
from jaxepi.plotting import Axes, Figure
from jaxepi.results.design import Plan
from jaxepi.runs.plan import draw_columns

_KNOTS = (0.1, 0.3, 0.5, 0.7, 0.9)
_REPLICATES_A_TERM = 10


def varied(plan: Plan) -> pd.DataFrame:
    """One row a replicate, and one column for each drawn number that varies. A word has a column for each level."""
    draws = plan.draws_frame().drop(columns="sim")
    draws = draws.loc[:, draws.nunique() > 1]
    if draws.empty:
        raise ValueError("No parameter differs between these replicates. Call simulate with draws= or given=.")
    if "start_date" in draws:
        draws["start_date"] = (draws["start_date"] - draws["start_date"].min()) / pd.Timedelta(days=1)
    return pd.get_dummies(draws, prefix_sep="=", drop_first=True).astype(float)


def rank_correlations(plan: Plan, outcomes: Mapping[str, np.ndarray], level: float) -> pd.DataFrame:
    """By scenario, the partial rank correlation of its (replicates,) outcomes with each parameter, largest first."""
    parameters, tables = varied(plan), []
    for scenario, values in outcomes.items():
        known = ~np.isnan(values)
        if (freedom := known.sum() - parameters.shape[1] - 2) < 1:
            raise ValueError(
                f"Correlations with {parameters.shape[1]} parameters need at least {parameters.shape[1] + 3} "
                f"replicates with a value, and {scenario!r} has {known.sum()}."
            )
        if not known.all():
            messages.say(f"{(~known).sum():,} replicates of {scenario!r} have no value, and are left out.")
        ranks = pd.DataFrame(np.column_stack([parameters, values])[known]).rank().to_numpy()
        covariance = np.cov(ranks.T)
        found = np.array([_partial(covariance, at) for at in range(parameters.shape[1])])
        # Fisher's transformation, with the variance that Fieller, Hartley and Pearson found for ranks.
        half = special.ndtri((1 + level) / 2) * np.sqrt(1.06 / freedom)
        with np.errstate(divide="ignore"):
            lower, upper = (np.tanh(np.arctanh(found) + side * half) for side in (-1, 1))
        table = pd.DataFrame({"parameter": parameters.columns, "correlation": found, "lower": lower, "upper": upper})
        table.insert(0, "scenario", scenario)
        tables.append(table.sort_values("correlation", key=lambda x: -x.abs(), kind="stable"))
    return pd.concat(tables, ignore_index=True)


def expected_given(plan: Plan, names: tuple[str, ...], values: np.ndarray) -> np.ndarray:
    """The means of (series, replicates) values given some parameters alone, by least squares.

    The regression has a broken line for each parameter, and the product of each pair.
    """
    parameters, columns = varied(plan), []
    for name in names:
        own = draw_columns(name, plan.draws[name][0]) if name in plan.draws else [name]
        if not (found := [each for each in parameters if each in own or each.partition("=")[0] in own]):
            raise ValueError(checks.unknown("drawn parameter", name, list(parameters)))
        columns += found
    chosen = parameters[list(dict.fromkeys(columns))]
    scaled = ((chosen - chosen.mean()) / chosen.std()).to_numpy().T
    terms = [np.ones(plan.replicates), *scaled, *(a * b for a, b in itertools.combinations(scaled, 2))]
    terms += [np.maximum(x - knot, 0) for x in scaled for knot in np.quantile(x, _KNOTS)]
    if plan.replicates < _REPLICATES_A_TERM * len(terms):
        raise ValueError(
            f"A regression on {checks.listing(names)} needs at least {_REPLICATES_A_TERM * len(terms):,} replicates, "
            f"and there are {plan.replicates:,}. Run more, or ask about fewer parameters."
        )
    design = np.column_stack(terms)
    return (design @ np.linalg.lstsq(design, values.T)[0]).T


def tornado(table: pd.DataFrame, outcome: str, level: float, ax: plotting.Place) -> "Axes | Figure":
    """Draw a table of `rank_correlations`, with a panel for each scenario."""
    scenarios = dict(list(table.groupby("scenario", sort=False)))
    figure, axes = plotting.grid(len(scenarios), ax)
    for panel, (name, rows) in zip(axes, scenarios.items(), strict=True):
        plotting.bars(panel, rows["parameter"].tolist(), rows["correlation"], (rows["lower"], rows["upper"]))
        panel.set(title=name, xlabel="partial rank correlation", xlim=(-1.02, 1.02), xticks=[-1, -0.5, 0, 0.5, 1])
    if ax is None:
        figure.set_figheight(max(figure.get_figheight(), 0.25 * len(table) / min(len(scenarios), 3)))
    plotting.finish(axes, ax, f"Correlations with {outcome}. Lines are {100 * level:g}% confidence intervals.")
    return axes[0] if len(axes) == 1 else figure


def _partial(covariance: np.ndarray, at: int) -> float:
    """The correlation of one variable with the last, given the others. It is NaN if they leave nothing of either."""
    pair = np.array([at, len(covariance) - 1])
    others = np.delete(np.arange(len(covariance)), pair)
    left, across = covariance[np.ix_(pair, pair)], covariance[np.ix_(others, pair)]
    left = left - across.T @ np.linalg.pinv(covariance[np.ix_(others, others)], hermitian=True) @ across
    if (left.diagonal() <= 1e-10 * covariance.diagonal()[pair]).any():
        return np.nan
    return float(np.clip(left[0, 1] / np.sqrt(left.diagonal().prod()), -1, 1))
