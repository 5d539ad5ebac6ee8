"""Choosing the sampler's first draw and its number of sweeps from the model. Host code.

In a large network one person's number of new ties moves from sweep to sweep as a birth and death chain. For each of a
few kinds of first draw, the chain is run until it stays within `TOLERANCE` of the exact law, and the cheapest is taken.
Its sweeps are increased by half for what the chain leaves out, and further in a small population.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import comb, gammaln, softmax

from jaxepi.network.law import DegreeWeights, Factor
from jaxepi.network.sampling import pairing

PENALTY = 100.0
"""Log weight lost for each degree into a forbidden range. It is finite so that sweeps can move back out of one."""

TOLERANCE = 0.003
"""The relative error allowed in the probability of each number of new ties, for people of each degree."""

_MOST_SWEEPS = 2000
_FEW_SWEEPS = 3
_PROFILES = 12
_SMALL_POPULATION = 200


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
    chains = _DegreeChains(
        penalised(log_f), level, count, field, np.ones((len(count), 1)) if before is None else before
    )
    if not chains.ties > 0:
        ones = np.ones((len(log_f), 1))
        return DegreeWeights(by, log_f, 0 * ones, 0 * ones, ones, 1.0, 0, ones[:, 0])
    plans = [(start, chains.sweeps(start)) for start in chains.starts()]
    start, sweeps = min(plans, key=lambda plan: (1 + 1.5 * plan[1]) * (1 + chains.inflation(plan[0].log_g) ** 2))
    sweeps += sweeps // 2
    if count.sum() < _SMALL_POPULATION:
        sweeps += 8 + sweeps // 2
    people = chains.by_cell(chains.weight)
    gained, offered = (chains.by_cell(chains.weight * each).sum(1) for each in (chains.mean, chains.mu))
    ties_per_odds = np.divide(gained, offered, out=np.ones(len(log_f)), where=offered > 0)
    # Pairing drops self-ties and repeats, so it is used only if every degree below an allowed one is allowed too.
    allowed = np.isfinite(log_f)
    pairs = sweeps > _FEW_SWEEPS and (allowed[:, :-1] >= allowed[:, 1:]).all()
    inflation = chains.inflation(start.log_g) ** 2
    return DegreeWeights(
        by, log_f, *start, people, inflation, sweeps, ties_per_odds, chains.pairing() if pairs else None
    )


class _Start(NamedTuple):
    """A first draw, as `DegreeWeights` describes it."""

    log_g: np.ndarray
    log_keep: np.ndarray


class _DegreeChains:
    """One chain for each of a few typical profiles and each degree that they start from. Arrays are (chains, y)."""

    def __init__(
        self, log_f: np.ndarray, level: np.ndarray, count: np.ndarray, field: np.ndarray, before: np.ndarray
    ) -> None:
        profile, weight = _typical(level, count * (field > 0), field)
        row, self.degree = np.nonzero(before[profile] > 1e-6)
        self.level, self.mu = level[profile][row], field[profile][row]
        self.weight = weight[row] * before[profile][row, self.degree]
        self.slope = np.diff(log_f)
        # The last column serves all higher degrees. Few distinct widths let a fit's rounds share compiled code.
        top = int(self.degree.max(initial=0))
        self.columns = 1 if before.shape[1] == 1 else min(2 ** (top + 1).bit_length(), self.slope.shape[1])
        self.cell = (self.level, np.minimum(self.degree, self.columns - 1))
        self._span(max(log_f.shape[1] - 1, 8))
        self._span(int(np.flatnonzero(self.exact.max(0, initial=0) > 1e-9).max(initial=0)) + 12)
        self.mean = self.exact @ self.y
        self.ties = self.weight @ self.mean

    def _span(self, most: int) -> None:
        self.y = np.arange(most + 1)
        reached = np.minimum(self.degree[:, None] + self.y, self.slope.shape[1] - 1)
        self.step = self.slope[self.level[:, None], reached]
        self.change = np.cumsum(self.step, axis=1) - self.step
        self.exact = softmax(self.change + self.y * np.log(self.mu)[:, None] - gammaln(self.y + 1), axis=1)

    def by_cell(self, values: np.ndarray) -> np.ndarray:
        """Sums over the chains of each level and degree."""
        total = np.zeros((len(self.slope), self.columns, *values.shape[1:]))
        np.add.at(total, self.cell, values)
        return total

    def inflation(self, log_g: np.ndarray) -> float:
        """The ratio of the ties that the factors `log_g` propose at one end to the ties expected under the law."""
        return float(self.weight @ (self.mu * np.exp(log_g[self.cell])) / self.ties)

    def pairing(self) -> np.ndarray | None:
        """The table for a draw by pairing, as `DegreeWeights` has it; None if too many pairs would be dropped."""
        sums = (self.exact @ (self.y * (self.y - 1)), self.mean * self.degree, self.degree)
        doubles, with_held, held = (self.weight @ each for each in sums)
        if pairing.dropped_share(self.ties, doubles, with_held, held) > pairing.MOST_DROPPED:
            return None
        busier = softmax(self.change + self.y * np.log(1.5 * self.mu)[:, None] - gammaln(self.y + 1), axis=1)
        # Few distinct lengths let a fit's rounds share compiled code.
        y = np.arange((np.flatnonzero(self.weight @ busier > 1e-8 * self.ties).max() + 5) // 4 * 4)
        degree = np.arange(self.slope.shape[1] if self.columns > 1 else 1)[:, None]
        one, two = (self.slope[:, np.minimum(degree + y + k, self.slope.shape[1] - 1)] for k in (0, 1))
        squares, offered = (self.by_cell(self.weight * self.mu**power).sum(1) for power in (2, 1))
        mu, rivals = (squares / (offered + 1e-300))[:, None, None], doubles / self.ties
        # Dropping a self-tie, a repeat of a held tie or a double tie turns a larger draw into this one, and so raises
        # its probability by this relative amount. The weights are lowered to compensate.
        repeats = degree * with_held / (held + 1e-300) + y * rivals / 2
        excess = (mu**2 * np.exp(one + two) / 2 + mu * np.exp(one) * repeats) / self.ties
        return np.cumsum(one, axis=2) - one - np.log1p(excess) + y * rivals**2 / (4 * self.ties)

    def starts(self) -> list[_Start]:
        """Candidate first draws: one with the right mean unthinned, and several that propose more and thin."""
        ahead = np.minimum(np.arange(self.columns)[:, None] + np.arange(3), self.slope.shape[1] - 1)
        slopes = self.slope[:, ahead]
        averaged = (np.cumsum(slopes, axis=2) / np.arange(1, 4)).max(2)
        gained, offered = self.by_cell(self.weight * self.mean), self.by_cell(self.weight * self.mu)
        with np.errstate(divide="ignore", invalid="ignore"):
            matched = self._clipped(np.where(offered > 0, np.log(gained / offered), np.minimum(slopes[..., 0], 0)))
        starts = [_Start(matched, np.full_like(matched, -PENALTY / 4))]
        ahead = np.where(averaged > -PENALTY / 4, slopes.max(2) - averaged, 0)
        parts = (0, 0.4, 0.7, 1) if ahead.any() else (0,)
        for base in (slopes[..., 0], *(averaged + part * ahead for part in parts)):
            base = self._clipped(np.minimum(base, np.log(8 / self.mu.max())))
            starts.append(_Start(base, base))
        return starts + [self._compensated(start, gained) for start in starts]

    def _clipped(self, log_g: np.ndarray) -> np.ndarray:
        """Clip the factors at the largest among common degrees, since the largest sets the cost of a draw.

        The last column also serves all higher degrees, so it has a floor if any of those may gain a tie.
        """
        if self.columns > 1:
            later = self.slope[:, self.columns - 1 :].max(1)
            log_g[:, -1] = np.maximum(log_g[:, -1], np.where(later > -PENALTY / 2, -3, -PENALTY))
        common = self.by_cell(self.weight * self.mean) >= 1e-3 * self.ties / log_g.size
        return np.clip(log_g, -PENALTY, log_g[common].max())

    def _compensated(self, start: _Start, gained: np.ndarray) -> _Start:
        """The same start, offering enough more to make up for the ties that thinning drops."""
        more = np.zeros_like(start.log_g)
        for _ in range(12):
            reached = self.by_cell(self.weight * (self._first(_Start(start.log_g + more, start.log_keep)) @ self.y))
            wanted = np.log(np.divide(gained, reached, out=np.ones_like(more), where=(reached > 0) & (gained > 0)))
            more = np.clip(more + wanted / 2, -0.5, 0.5)
        return _Start(start.log_g + more, start.log_keep)

    def _first(self, start: _Start) -> np.ndarray:
        """The law of a person's ties after the first draw.

        They get a Poisson number of offers, and keep all or none. Each that they keep may be dropped by its other end.
        """
        y = self.y
        offered = self.mu * np.exp(start.log_g[self.cell]) * self.inflation(start.log_g)
        drawn = softmax(y * np.log(offered)[:, None] - gammaln(y + 1), axis=1)
        log_g, log_keep = (table[self.cell][:, None] for table in start)
        keep = np.exp(np.minimum(self.change - log_keep - (y - 1) * log_g, 0))
        kept = drawn * keep * (self.change > -PENALTY / 2)
        survives = min(self.weight @ (kept @ y) / (self.weight @ (drawn @ y)), 1)
        law = kept @ (comb(y[:, None], y) * survives**y * (1 - survives) ** np.maximum(y[:, None] - y, 0))
        law[:, 0] += 1 - law.sum(1)
        return law

    def _moves(self, log_g: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The probabilities in a sweep of going from y ties to y + 1, and back."""
        own, y = log_g[self.cell][:, None], self.y
        offered = self.mu[:, None] * np.exp(own) * self.inflation(log_g)
        ends = self.weight[:, None] * offered / (self.weight @ offered)
        # A candidate is picked if it outranks the other candidates at both its ends. The far end is taken to be
        # typical.
        rivals = offered + (ends * (offered + self.mean[:, None])).sum()
        rank = (np.arange(32) + 0.5)[:, None, None] / 32
        picked = (rank**y * np.exp(-rivals * (1 - rank))).mean(0)
        # It is switched on with probability min(1, product of the two ends' ratios), averaged over the other end.
        ratio = np.exp(np.clip(self.step - own, -PENALTY, PENALTY))
        order = np.argsort(ratio, axis=None)
        others, share = ratio.ravel()[order], (ends * self.exact).ravel()[order]
        below = np.searchsorted(others, 1 / ratio)
        partial, above = np.append(0, np.cumsum(share * others)), np.append(np.cumsum(share[::-1])[::-1], 0)
        accepted = picked * (ratio * partial[below] + above[below])
        return (offered * accepted)[:, :-1], ((y + 1) * accepted / (ratio * partial[-1]))[:, :-1]

    def sweeps(self, start: _Start) -> int:
        """After how many sweeps the law stays within the tolerance."""
        law, (up, down) = self._first(start), self._moves(start.log_g)
        exact, people = self.by_cell(self.weight[:, None] * self.exact), self.by_cell(self.weight)
        gaining = exact[..., 1:].sum(2)
        # Probabilities too small to move any statistic are measured against a floor.
        floor = np.maximum(gaining / 4, 0.01 * gaining.sum() * np.maximum(people / people.sum(), 0.05))
        scale = TOLERANCE * np.maximum(exact, floor[..., None])
        needed = 0
        for done in range(_MOST_SWEEPS):
            error = (self.by_cell(self.weight[:, None] * np.abs(law - self.exact)) / scale).max()
            needed = needed if error <= 1 else done + 1
            if error < 0.5 and done > needed + 4:
                break
            flow = law[:, :-1] * up - law[:, 1:] * down
            law[:, :-1] -= flow
            law[:, 1:] += flow
        return needed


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
