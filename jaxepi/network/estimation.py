"""Coefficients for given targets, from deterministic expectations."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from jaxepi.network import logistic
from jaxepi.network.cells import Cells
from jaxepi.network.feasibility import number
from jaxepi.network.logistic import Unreachable
from jaxepi.network.meanfield import MeanField, State
from jaxepi.network.solution import Draw, Profiles, finite
from jaxepi.network.specification import Specification
from jaxepi.network.support import Support

MOST_DEGREES = 400
_NEGLIGIBLE = 1e-9
_FORBIDDEN = -1e4


@dataclass(frozen=True, eq=False)
class Estimate:
    """A draw whose approximate expectations are `aim`.

    Attributes:
        draw: its law.
        aim: (statistics,) the targets, less whatever the approximation is known to miss.
        amount: (statistics,) each statistic's expected sum without signs, against which errors are judged.
        doubt: (statistics,) a generous guess at what the approximation still misses.
        state: the mean field, if there are degree terms.
    """

    draw: Draw
    aim: np.ndarray
    amount: np.ndarray
    doubt: np.ndarray
    state: State | None = None


def moved(aim: np.ndarray, reached: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """The aim to try next, given what this one reached. A ratio, where there is one, keeps small counts positive."""
    with np.errstate(all="ignore"):
        ratio = aim / reached
    return aim + (targets - reached) * np.where((ratio > 0.2) & (ratio < 1), ratio, 1)


class Estimator:
    """Solves for a layer's coefficients. `cells` are those in which ties may form."""

    def __init__(self, specification: Specification, cells: Cells, support: Support) -> None:
        self.specification, self.cells, self.support = specification, cells, support
        self.on_pairs = support.free & ~specification.of_degree
        self.on_people = support.free & specification.of_degree
        self.order = np.concatenate([np.flatnonzero(self.on_pairs), np.flatnonzero(self.on_people)])
        self.base = cells.change @ finite(support.fixed)

    def cross_section(self) -> Estimate:
        """The fit of one network to the targets."""
        targets = self.specification.targets
        estimate = self._independent(targets, False, None)
        if not self.specification.dependent:
            return estimate
        tied = self._tied(estimate.draw.coefficients, False)
        degree = self._ends(tied) / self.cells.count
        top = degree.max() + 8 * np.sqrt(degree.max()) + 12
        fields = np.log(np.maximum(degree, np.exp(-60)))
        point = np.concatenate([estimate.draw.coefficients[self.order], fields])
        system, state = self._solve(point, targets, int(max(top, self.specification.reach + 4)), None)
        if system.feedback(state) >= 1:
            raise self._degenerate()
        aim, bias = targets.copy(), np.zeros(len(targets))
        density = np.average(state.tied, weights=self.cells.weight * state.tied + 1e-300) if len(tied) else 0.0
        # The correction is the first term of a series in the density of ties, and is no guide where that is high.
        for _ in range(3 if density < 0.1 and len(self.order) else 0):
            bias[self.order] = system.finite_size_bias(state)
            if not (np.abs(bias[self.order]) < 0.3 * system.scales(state)[1]).all():
                break
            trial = moved(aim, aim + bias, targets)
            try:
                state = system.solve(state.point, trial[self.order])
            except Unreachable:
                break
            change, aim = np.abs(trial - aim)[self.order], trial
            if (change < 2e-3 * system.scales(state)[1]).all():
                estimate = self._estimate(system, state, aim)
                small = (np.abs(bias) / estimate.amount).max()
                return self._doubted(estimate, np.abs(bias) * (4 * density + 10 * small) + density**2 * estimate.amount)
        estimate = self._estimate(system, state, aim)
        return self._doubted(estimate, np.abs(bias) + density * estimate.amount)

    def formation(self, cross_section: Estimate) -> Estimate:
        """The fit of a step's new ties: to the targets in the long run if refined, or else the cross-section's own."""
        refined, coefficients = self.specification.refined, cross_section.draw.coefficients
        if cross_section.state is None:
            if refined:
                return self._independent(cross_section.aim, True, coefficients)
            return self._as_estimate(coefficients, cross_section.aim, True)
        state, targets = cross_section.state, self.specification.targets
        duration = (self._ends(state.tied) + 1e-300) / (self._ends(state.tied / self.cells.duration) + 1e-300)
        aim = cross_section.aim if refined else None
        system, state = self._solve(state.point, aim, state.law.shape[1], np.maximum(duration, 1))
        estimate = self._estimate(system, state, cross_section.aim)
        # The cross-section's correction carries over as ties last longer, and one duration a profile serves likewise.
        brevity = 1 / self.specification.durations.values.min()
        spread = brevity - 1 / self.specification.durations.values.max()
        bias = np.abs(np.nan_to_num(cross_section.aim - targets))
        return self._doubted(estimate, cross_section.doubt + 2 * brevity * bias + 0.2 * spread * estimate.amount)

    def retargeted(self, estimate: Estimate, aim: np.ndarray, dynamic: bool) -> Estimate:
        """The same fit with another aim."""
        if estimate.state is None or estimate.draw.allowed is None:
            return self._independent(aim, dynamic, estimate.draw.coefficients)
        tied = estimate.state.tied
        duration = np.maximum((self._ends(tied) + 1e-300) / (self._ends(tied / self.cells.duration) + 1e-300), 1)
        width = estimate.state.law.shape[1]
        return self._estimate(*self._solve(estimate.state.point, aim, width, duration if dynamic else None), aim)

    def expected(self, estimate: Estimate, dynamic: bool) -> np.ndarray:
        """(statistics,) the expected sums over ties, on these cells, under an estimate that may come from others."""
        if estimate.state is None:
            return self.cells.change.T @ (self.cells.weight * self._tied(estimate.draw.coefficients, dynamic))
        system = self._system(estimate.state.law.shape[1], None)
        expected = np.zeros(len(estimate.aim))
        expected[self.order] = system.solve(estimate.state.point, None).statistics
        return expected

    def _independent(self, aim: np.ndarray, dynamic: bool, start: np.ndarray | None) -> Estimate:
        free, coefficients = self.on_pairs, self.support.fixed.copy()
        try:
            coefficients[free] = logistic.fit_pairs(
                self.cells, free, self.base, aim[free], dynamic=dynamic, start=None if start is None else start[free]
            )
        except Unreachable as failure:
            raise self._unreachable(failure, np.flatnonzero(free), dynamic) from None
        return self._as_estimate(coefficients, aim, dynamic)

    def _as_estimate(self, coefficients: np.ndarray, aim: np.ndarray, dynamic: bool) -> Estimate:
        ties = self.cells.weight * self._tied(coefficients, dynamic)
        draw = Draw(coefficients, float((ties / self.cells.duration if dynamic else ties).sum()))
        return Estimate(draw, aim, abs(self.cells.change).T @ ties + 1e-300, np.zeros(len(aim)))

    def _tied(self, coefficients: np.ndarray, dynamic: bool) -> np.ndarray:
        return logistic.presence(self.cells.change @ finite(coefficients), self.cells.crowding(dynamic))

    def _ends(self, tied: np.ndarray) -> np.ndarray:
        cells = self.cells
        return np.bincount(np.append(cells.a, cells.b), np.tile(cells.weight * tied, 2), len(cells.count))

    def _system(self, width: int, duration: np.ndarray | None) -> MeanField:
        cells, of_degree, profiles = self.cells, self.specification.of_degree, len(self.cells.count)
        table = self.specification.degree_table(np.arange(width))[cells.level]
        log_f = table @ finite(self.support.fixed)[of_degree]
        log_f[~self.support.allowed_below(width)[cells.level]] = _FORBIDDEN
        change = sparse.hstack([cells.change[:, self.on_pairs], cells.ends(np.arange(profiles), profiles)], "csr")
        return MeanField(cells, change, self.base, table[:, :, self.on_people[of_degree]], log_f, duration)

    def _solve(
        self, point: np.ndarray, aim: np.ndarray | None, width: int, duration: np.ndarray | None
    ) -> tuple[MeanField, State]:
        """Solve with degrees below `width`, and again with more of them while the highest are not negligible."""
        allowed = self.support.degrees[self.support.allowed.any(0)]
        size = len(self.specification.members)
        widest = size if allowed[-1] == self.support.degrees[-1] else min(int(allowed[-1]) + 2, size)
        for attempt in range(4):
            if (width := min(width, widest)) > MOST_DEGREES:
                if attempt:
                    break
                raise ValueError(
                    f"Degree terms and bd work with degrees below {MOST_DEGREES}, and this layer reaches {width:,}."
                )
            system = self._system(width, duration)
            try:
                state = system.solve(point, None if aim is None else aim[self.order])
            except Unreachable as failure:
                if attempt and width < widest:
                    break
                raise self._unreachable(failure, self.order, duration is not None) from None
            if width == widest or state.law[:, -2:].max() < _NEGLIGIBLE:
                return system, state
            width = int(width * 1.6)
        raise self._degenerate()

    def _estimate(self, system: MeanField, state: State, aim: np.ndarray) -> Estimate:
        cells, coefficients, amount = self.cells, self.support.fixed.copy(), np.ones(len(aim))
        coefficients[self.order], amount[self.order] = state.point[: system.size], system.scales(state)[1]
        field, ties = np.exp(state.point[system.size :]), cells.weight * state.tied
        if system.duration is None:
            profiles = Profiles(cells.level, cells.count, field, None)
        else:
            profiles, ties = (
                Profiles(cells.level, cells.count, field / system.duration, state.law),
                ties / cells.duration,
            )
        draw = Draw(coefficients, float(ties.sum()), self.support.allowed_below(state.law.shape[1]), profiles)
        return Estimate(draw, aim, amount, np.zeros(len(aim)), state)

    def _doubted(self, estimate: Estimate, doubt: np.ndarray) -> Estimate:
        return Estimate(
            estimate.draw, estimate.aim, estimate.amount, np.where(self.support.free, doubt, 0), estimate.state
        )

    def _unreachable(self, failure: Unreachable, statistics: np.ndarray, dynamic: bool) -> ValueError:
        names, targets = self.specification.names, self.specification.targets
        blame = np.nan_to_num(failure.blame)
        listed = [
            f"{names[statistics[k]]} = {number(targets[statistics[k]])} (the fit got to {number(failure.reached[k])})"
            for k in np.argsort(-blame, kind="stable")[:6]
            if blame[k] >= 0.02 * blame.max()
        ]
        if dynamic:
            why = (
                "One network can meet them, but not a lasting one: ties end at random, and neither a pair nor a person "
                "at their limit can replace a tie in the step that it ends. Lengthen the duration, or move the targets"
            )
        else:
            why = "Their coefficients grow without bound, so these people cannot give them together. Move the targets"
        return ValueError(f"These targets are out of reach: {', '.join(listed) or 'all of them'}. {why}.")

    def _degenerate(self) -> ValueError:
        named = zip(self.specification.names, self.specification.of_degree, strict=True)
        return ValueError(
            f"The targets for {', '.join(name for name, of_degree in named if of_degree)} are out of reach: they spread "
            "degrees so widely that the model is degenerate. Ties would attract ties until the network emptied or "
            "filled. Give people an attribute for how active they are, and use nodefactor or nodecov on it."
        )
