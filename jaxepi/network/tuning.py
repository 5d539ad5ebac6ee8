"""Choosing the sampler's proposal and its number of sweeps from the model. Host code.

In a large network one person's number of new ties moves from sweep to sweep as a birth and death chain. The chain is
run from the first draw until it is within `TOLERANCE` of the exact law, and the sweeps that took are then increased by
half, for what the chain leaves out: the weight at the other end of each tie, and small populations.
"""

import math

import numpy as np
from scipy.special import gammaln, softmax

from jaxepi.network.law import DegreeWeights, Factor

PENALTY = 100.0
"""Log weight lost for each degree into a forbidden range: never accepted, yet it shows the way out."""

TOLERANCE = 0.003
"""Total variation distance from the exact law, per new tie."""

_MOST_SWEEPS = 2000
_PROFILES = 12


def penalised(log_f: np.ndarray) -> np.ndarray:
    """Log weights, with each -inf replaced by the nearest allowed weight less `PENALTY` a degree."""
    table, degree = np.array(log_f, float), np.arange(log_f.shape[1])
    for row in table:
        allowed = np.flatnonzero(np.isfinite(row))
        nearest = allowed[np.abs(degree[:, None] - allowed).argmin(1)]
        row[:] = row[nearest] - PENALTY * np.abs(degree - nearest)
    return table


def degree_weights(
    by: Factor | None,
    log_f: np.ndarray,
    *,
    level: np.ndarray,
    count: np.ndarray,
    field: np.ndarray,
    before: np.ndarray | None,
) -> DegreeWeights:
    """Plan the sampling of degree weights, from the mean-field solution for profiles of people.

    Args:
        by: the factor that picks a row of `log_f`.
        log_f: (levels, degrees) log weights.
        level: (profiles,) each profile's row.
        count: (profiles,) people.
        field: (profiles,) mu: a person of degree d gains y ties with probability proportional to f(d + y) mu^y / y!.
        before: (profiles, degrees) the law of last step's degree; None for a cross-sectional draw.
    """
    chains = _Chains(penalised(log_f), level, count, field, np.ones((len(count), 1)) if before is None else before)
    options = [(chains.mean_matching(), False)]
    if before is not None:
        options.append((chains.first_order(), True))
    sweeps, log_g, soften = min(((chains.sweeps(*option), *option) for option in options), key=lambda found: found[0])
    return DegreeWeights(by, log_f, log_g, soften, sweeps)


class _Chains:
    """One chain for each of a few typical profiles and each degree that they start from. Arrays are (chains, y)."""

    def __init__(
        self, log_f: np.ndarray, level: np.ndarray, count: np.ndarray, field: np.ndarray, before: np.ndarray
    ) -> None:
        profile, weight = _typical(level, count * (field > 0), field)
        row, self.degree = np.nonzero(before[profile] > 1e-6)
        self.level, self.mu = level[profile][row], field[profile][row]
        self.weight = weight[row] * before[profile][row, self.degree]
        self.slope, self.levels = np.diff(log_f), len(log_f)
        self.columns = 1 if before.shape[1] == 1 else min(int(self.degree.max(initial=0)) + 2, self.slope.shape[1])
        self._span(log_f.shape[1] - 1)
        self._span(int(np.flatnonzero(self.exact.max(0, initial=0) > 1e-9).max(initial=0)) + 8)
        self.mean = self.exact @ self.y

    def _span(self, most: int) -> None:
        self.y = np.arange(most + 1)
        reached = np.minimum(self.degree[:, None] + self.y, self.slope.shape[1] - 1)
        self.step = self.slope[self.level[:, None], reached]
        self.change = np.cumsum(self.step, axis=1) - self.step
        self.exact = softmax(self.change + self.y * np.log(self.mu)[:, None] - gammaln(self.y + 1), axis=1)

    def mean_matching(self) -> np.ndarray:
        """Factors with which the first draw gives each degree its right mean number of new ties."""
        at = (self.level, np.minimum(self.degree, self.columns - 1))
        gained, offered = np.zeros((2, self.levels, self.columns))
        np.add.at(gained, at, self.weight * self.mean)
        np.add.at(offered, at, self.weight * self.mu)
        # Every degree with an allowed one above it must be offered ties, or its chain cannot move.
        unseen = np.minimum(np.maximum(self.slope[:, : self.columns], -5), 0)
        with np.errstate(divide="ignore", invalid="ignore"):
            log_g = np.where(offered > 0, np.log(gained / offered), unseen)
        log_g[:, -1] = np.maximum(log_g[:, -1], self._beyond()) if self.columns > 1 else log_g[:, -1]
        return self._capped(log_g)

    def first_order(self) -> np.ndarray:
        """Factors f(d + 1) / f(d), with which only people who draw two ties at once need correcting."""
        log_g = self.slope[:, : self.columns].copy()
        log_g[:, -1] = self._beyond()
        return self._capped(np.minimum(log_g, np.log(3 / self.mu.max(initial=1e-9))))

    def _beyond(self) -> np.ndarray:
        """The last column serves all higher degrees: it is open if any of them can gain a tie."""
        later = self.slope[:, self.columns - 1 :]
        return np.maximum(later[:, 0], np.where(later.max(1) > -PENALTY / 2, -5, -PENALTY))

    def _capped(self, log_g: np.ndarray) -> np.ndarray:
        """The largest factor sets the cost of every draw, so rare degrees do not get to raise it."""
        common = self.weight * self.mean >= 1e-3 * (self.weight @ self.mean)
        used = log_g[self.level[common], np.minimum(self.degree[common], self.columns - 1)]
        return np.clip(log_g, -PENALTY, used.max()) if len(used) else np.zeros_like(log_g)

    def sweeps(self, log_g: np.ndarray, soften: bool) -> int:
        """How many sweeps bring a first draw with these factors within the tolerance."""
        own = log_g[self.level, np.minimum(self.degree, self.columns - 1)][:, None]
        offered, y = self.mu[:, None] * np.exp(own), self.y
        ties = self.weight @ self.mean
        if ties <= 0:
            return 0
        kept = np.exp(np.minimum(self.change - y * own, 0)) if soften else self.change > -PENALTY / 2
        drawn = softmax(y * np.log(offered) - gammaln(y + 1), axis=1)
        ends = self.weight * offered[:, 0]
        survives = self.weight @ ((drawn * kept) @ y) / max(self.weight @ (drawn @ y), 1e-300)
        # Ties are also lost when the other end drops them.
        law = softmax(y * np.log(offered * max(survives, 1e-9)) - gammaln(y + 1), axis=1) * kept
        law[:, 0] += 1 - law.sum(1)
        # A candidate is picked if it outranks the others at its own end and at a typical other end.
        rivals = offered + ends @ (offered[:, 0] + self.mean) / ends.sum()
        rank = (np.arange(16) + 0.5)[:, None, None] / 16
        picked = (rank**y * np.exp(-rivals * (1 - rank))).mean(0)
        ratio = self.step - own
        up = (offered * picked * np.exp(np.minimum(ratio, 0)))[:, :-1]
        down = (y + 1)[:-1] * (picked * np.exp(np.minimum(-ratio, 0)))[:, :-1]
        for done in range(_MOST_SWEEPS):
            if self.weight @ np.abs(law - self.exact).sum(1) / 2 <= TOLERANCE * ties:
                return math.ceil(1.5 * done)
            flow = law[:, :-1] * up - law[:, 1:] * down
            law[:, :-1] -= flow
            law[:, 1:] += flow
        return math.ceil(1.5 * _MOST_SWEEPS)


def _typical(level: np.ndarray, count: np.ndarray, field: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each level, the profiles at evenly spaced quantiles of the field, and how many people each stands for."""
    chosen = [np.zeros(0, int)]
    weight = [np.zeros(0)]
    for each in np.unique(level[count > 0]):
        members = np.flatnonzero((level == each) & (count > 0))
        members = members[np.argsort(field[members])]
        share = np.cumsum(count[members]) / count[members].sum()
        picks, times = np.unique(np.searchsorted(share, (np.arange(_PROFILES) + 0.5) / _PROFILES), return_counts=True)
        chosen.append(members[picks])
        weight.append(times * count[members].sum() / _PROFILES)
    return np.concatenate(chosen), np.concatenate(weight)
