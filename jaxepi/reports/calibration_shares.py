"""How a weekly total is shared among groups, as a smooth function of time, with its posterior.

The groups' rates are the total and their shares of it. The two have separate parameters, so each can be fitted by
itself, and no value counts twice.
"""

import numpy as np
import pandas as pd

_WEEKS_BETWEEN_KNOTS = 2
_DRIFT = 3.0  # a priori, the change from one knot to the next, in standard deviations of the share in the peak week


def drawn_shares(rates: pd.DataFrame, draws: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """(draws, weeks, groups) shares from their posterior; and the same as they would be observed.

    It is a conjugate linear regression on a broken line. A share's variance is inverse to the total around then, as
    that of a share of counts is. Weeks with a gap are left out, and draws are cut off at 0.
    """
    total, weeks = rates.sum(axis=1, skipna=False), (rates.index - rates.index[0]).days.to_numpy() / 7
    known = (total > 0).to_numpy()
    knots = np.linspace(0, weeks[-1], max(round(weeks[-1] / _WEEKS_BETWEEN_KNOTS), 1) + 1)
    basis = np.column_stack([np.interp(weeks, knots, each) for each in np.eye(len(knots))])
    level = total[known].rolling(5, min_periods=1, center=True).mean()
    weight = np.sqrt(np.interp(weeks, weeks[known], level) / level.max())[:, None]
    design = np.vstack([(weight * basis)[known], np.diff(np.eye(len(knots)), axis=0) / _DRIFT])
    seen = np.pad((weight * rates.div(total, axis=0).to_numpy())[known], ((0, len(knots) - 1), (0, 0)))
    centre, squares = np.linalg.lstsq(design, seen)[:2]
    sd = np.sqrt(squares / rng.chisquare(known.sum() - 1, (draws, 1, rates.shape[1])))
    root = np.linalg.cholesky(np.linalg.inv(design.T @ design))
    shares = basis @ (centre + sd * (root @ rng.standard_normal((draws, *centre.shape))))
    return shares.clip(0), (shares + sd / weight * rng.standard_normal(shares.shape)).clip(0)
