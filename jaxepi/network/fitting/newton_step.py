"""An approximate Newton step from simulated statistics towards their targets."""

import numpy as np

from jaxepi.network.fitting import logistic
from jaxepi.network.fitting.estimation import Estimate, Estimator
from jaxepi.network.fitting.specification import Specification

_MOST_SHARE = 0.8


class NewtonStep:
    """The Jacobian is that of the layer without clustering, with each triangle treated as three more typical ties.

    Attributes:
        free: (statistics,) which coefficients are fitted.
        amount: (statistics,) the size of each statistic, against which errors are judged.
        ties: the expected number of ties.
        denser: (statistics,) the change of coefficients that comes closest to adding 1 to every pair's log-odds.
        share: about what share of the ties is in triangles.
    """

    def __init__(self, specification: Specification, estimator: Estimator, estimate: Estimate, dynamic: bool) -> None:
        self._targets, triads, cells = specification.targets, specification.of_triads, estimator.cells
        self._plain, self._triads = np.zeros(len(triads), bool), triads & ~np.isnan(self._targets)
        self._plain[~triads] = estimator.support.free
        self.free, self.amount = self._plain | self._triads, np.abs(np.nan_to_num(self._targets))
        self.amount[~triads] = estimate.amount
        self.ties = estimate.draw.expected * (cells.duration.mean() if dynamic else 1)
        self._slopes = estimator.response(estimate, dynamic)
        change, self.denser = cells.change[:, estimator.on_pairs], np.zeros(len(triads))
        on_pairs = np.flatnonzero(~triads)[estimator.on_pairs]
        if len(on_pairs):
            gram = logistic.weighted_gram(change, cells.weight)
            self.denser[on_pairs] = np.linalg.lstsq(gram, change.T @ cells.weight)[0]
        moved = self._slopes @ self.denser[self._plain]
        self._per_tie = moved / max(moved @ self.denser[self._plain], 1e-300)
        self.share = min(self._targets[self._triads].min(initial=np.inf) / self.ties, _MOST_SHARE) * self._triads.any()

    def change(self, reached: np.ndarray) -> np.ndarray:
        """(statistics,) the step in the coefficients, given the statistics that a simulation `reached`."""
        change, wanted = np.zeros(len(reached)), self._targets[self._triads]
        missing = (self._targets - reached)[self._plain]
        if len(wanted):
            missing -= self._per_tie * self.ties * self.share * np.mean(1 - reached[self._triads] / wanted)
        change[self._plain] = np.linalg.solve(self._slopes, missing) / (1 - self.share)
        if len(wanted):
            triangles = np.log((wanted + 1) / (reached[self._triads] + 1)) / 3
            change[self._triads] = (triangles - self._per_tie @ change[self._plain]) / len(wanted)
        return change
