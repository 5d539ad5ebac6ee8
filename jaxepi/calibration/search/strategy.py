"""An antithetic natural evolution strategy in the unit cube.

The search distribution is a normal whose shape follows the exponential update of xNES. Its centre moves by an optax
optimiser, which is given the natural gradient.

The losses of a few noisy candidates say little about a narrow valley, but their outputs say much more. So a linear
emulator is fitted to the latest outputs, and the gradient is taken over hundreds of candidates on that.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, TypeAlias

import jax
import numpy as np
import pandas as pd

from jaxepi import storage
from jaxepi.calibration.driver import Identity
from jaxepi.storage import Manifest, Stored, Tables

if TYPE_CHECKING:
    import optax

Optimiser: TypeAlias = "optax.GradientTransformation"

_SCANNED_PER_PARAMETER = 6
_EMULATED = 100
"""Candidates on the emulator, for each parameter."""
_EARLY_GENERATIONS = 2
"""The covariance adapts at `_EARLY_RATE` for this many generations after the scan, plus one for each parameter."""
_EARLY_RATE = 1.4
_WIDEST = 0.3
_NARROWEST = 1e-7
_PATIENCE = 8
_TREND = 12
"""Successive steps are correlated, since they share an emulator, so a trend must last this many generations."""


@dataclass(frozen=True, eq=False)
class Search:
    """The state of a search, from which it can go on. With `d` of the model's parameters free and `p` in all:

    Attributes:
        identity: that of the call, if this was read from its folder.
        names: the `p` free parameters.
        factor: (d, d) square root of the covariance of the candidates.
        moments: the arrays of the optimiser's state.
        centres: (generations, d) centre of the candidates after each generation.
        positions: (generations, candidates, p) points tried, in the unit cube.
        losses: (generations, candidates) their losses.
        expected: (latest candidates, rows) their expected values of the targets.
    """

    identity: Identity
    names: list[str]
    factor: np.ndarray
    moments: list[np.ndarray]
    centres: np.ndarray
    positions: np.ndarray
    losses: np.ndarray
    expected: np.ndarray

    @classmethod
    def begin(cls, names: list[str], size: int, candidates: int) -> "Search":
        """A search of the first `size` parameters that has tried nothing."""
        empty = np.empty((0, size)), np.empty((0, candidates, len(names))), np.empty((0, candidates))
        return cls({}, names, np.eye(size), [], *empty, np.empty(0))

    @property
    def generations(self) -> int:
        """The number of generations done."""
        return len(self.losses)

    @property
    def scan(self) -> int:
        """The number of first generations, which spread over the whole cube to find where to begin."""
        return math.ceil(_SCANNED_PER_PARAMETER * len(self.factor) / self.losses.shape[1])

    def ask(self, seed: int, replicates: int) -> np.ndarray:
        """(candidates, d) points to try next. They may lie outside the cube, and are tried at its nearest point.

        The scan needs breadth more than precision, so it has `replicates` times as many points, to be run once each.
        """
        from scipy.stats import qmc

        candidates, size = self.losses.shape[1], len(self.factor)
        if self.generations < self.scan:
            points = qmc.Halton(size, seed=np.random.default_rng(seed)).random(self.scan * candidates * replicates)
            return points.reshape(self.scan, -1, size)[self.generations]
        return self._antithetic(np.random.default_rng([seed, self.generations]), candidates)

    def tell(
        self,
        asked: np.ndarray,
        positions: np.ndarray,
        expected: np.ndarray,
        objective: Callable[[np.ndarray, np.ndarray], np.ndarray],
        optimiser: Optimiser,
        seed: int,
    ) -> "Search":
        """The search after a generation. Of the scan, only the best points are kept.

        Args:
            asked: what `ask` gave.
            positions: (candidates, p) the points as they were tried.
            expected: (candidates, rows) their expected values of the targets.
            objective: `Problem.objective`.
            optimiser: an optax gradient transformation that takes extra arguments.
            seed: as for `ask`.
        """
        size, losses = len(self.factor), objective(expected[:, None], positions[:, None])[:, 0]
        if self.generations < self.scan:
            best = np.argsort(losses)[: self.losses.shape[1]]
            positions, expected, losses = positions[best], expected[best], losses[best]
        tried, all_losses = np.concatenate([self.positions, [positions]]), np.concatenate([self.losses, [losses]])
        remembered = max(3 * len(losses), 4 * size)
        recent = np.concatenate([self.expected.reshape(-1, expected.shape[1]), expected])[-remembered:]
        if self.generations < self.scan:
            centre = tried.reshape(all_losses.size, -1)[all_losses.argmin(), :size]
            factor = np.eye(size) * min(0.5 * all_losses.size ** (-1 / size), _WIDEST)
            moments = self.moments
        else:
            early = self.generations < self.scan + _EARLY_GENERATIONS + size
            known = tried.reshape(all_losses.size, -1)[-len(recent) :], recent, all_losses.ravel()[-len(recent) :]
            by_runs = by_emulator = self._ranked(asked, losses)
            if np.isfinite(known[-1]).sum() > 2 * size:
                points = self._antithetic(np.random.default_rng([seed, self.generations, 1]), _EMULATED * size)
                emulated = _emulated(points.clip(0, 1), *known, favour_best=early)
                by_emulator = self._ranked(points, objective(*(part[:, None] for part in emulated))[:, 0])
            noise, weights = by_emulator
            centre, moments = self._move(-self.factor @ (weights @ noise), float(losses.min()), optimiser)
            if early:
                factor = _reshape(self.factor, _EARLY_RATE * _growth(*by_emulator))
            else:
                # The emulator would narrow the search until noise hid the slope, so from now on it may only widen it.
                values, vectors = np.linalg.eigh(_growth(*by_emulator))
                widening = (vectors * np.maximum(values, 0)) @ vectors.T
                rate = min(0.5, 0.3 * len(losses) / (size + 2) ** 1.5)
                factor = _reshape(self.factor, widening + rate * _growth(*by_runs))
        centres = np.vstack([self.centres, centre])
        return replace(
            self, factor=factor, moments=moments, centres=centres, positions=tried, losses=all_losses, expected=recent
        )

    def estimate(self) -> np.ndarray:
        """(d,) the best point: the mean of the recent centres, as far back as they differ by noise alone."""
        recent = self.centres[max(self.scan - 1, self.generations // 2) :][::-1]
        distance = np.linalg.norm(np.linalg.solve(self.factor, (recent - recent[0]).T), axis=0)
        near = np.logical_and.accumulate(distance < 4 * math.sqrt(len(self.factor)))
        return recent[near].mean(axis=0).clip(0, 1)

    def has_settled(self, precision: float) -> bool:
        """Whether every parameter's mean over the last two windows of generations agrees to within `precision`."""
        centres = self.centres[self.scan :][-2 * _PATIENCE :].clip(0, 1)
        if len(centres) < 2 * _PATIENCE:
            return False
        before, now = np.split(centres, 2)
        error = now.std(axis=0, ddof=1) / math.sqrt(_PATIENCE)  # or two noisy means could agree by chance
        return bool(np.all(np.maximum(np.abs(now.mean(axis=0) - before.mean(axis=0)), error) < precision))

    def is_moving(self) -> bool:
        """Whether some parameter has gone the same way through the last generations, and by more than a little."""
        steps = np.diff(self.centres[self.scan - 1 :][-_TREND - 1 :].clip(0, 1), axis=0)
        travelled = np.abs(steps.sum(axis=0))
        return bool(np.any((travelled > 0.9 * np.abs(steps).sum(axis=0)) & (travelled > 0.02)))

    def save(self, path: storage.PathLike) -> None:
        """Write a checkpoint, in place of the last."""
        storage.write_folder(path, "search", *self.stored(), overwrite=True)

    def stored(self) -> Stored:
        """Its manifest and tables."""
        generations, candidates = self.losses.shape
        tried = pd.DataFrame(self.positions.reshape(-1, len(self.names)), columns=self.names)
        tables = {
            "candidates": tried.assign(generation=np.repeat(np.arange(generations), candidates) + 1).assign(
                loss=self.losses.ravel()
            ),
            "expected": pd.DataFrame(self.expected).add_prefix("row_"),
            "centres": pd.DataFrame(self.centres, columns=self.names[: len(self.factor)]),
        }
        manifest = {"identity": self.identity, "parameters": self.names, "factor": self.factor, "moments": self.moments}
        return manifest, tables

    @classmethod
    def restored(cls, manifest: Manifest, tables: Tables) -> "Search":
        """The search that was saved."""
        names, centres, tried = manifest["parameters"], tables["centres"].to_numpy(), tables["candidates"]
        positions = tried[names].to_numpy().reshape(len(centres), -1, len(names))
        moments = [np.asarray(moment) for moment in manifest["moments"]]
        losses = tried["loss"].to_numpy().reshape(len(centres), -1)
        factor, expected = np.array(manifest["factor"]), tables["expected"].to_numpy()
        return cls(manifest["identity"], names, factor, moments, centres, positions, losses, expected)

    def __repr__(self) -> str:
        return (
            f"A search for {', '.join(self.names)} after {self.generations} generations. "
            "To go on with it, give its folder to calibrate as out=."
        )

    def _antithetic(self, rng: np.random.Generator, count: int) -> np.ndarray:
        noise = rng.standard_normal((count // 2, len(self.factor)))
        return self.centres[-1] + np.concatenate([noise, -noise]) @ self.factor.T

    def _ranked(self, points: np.ndarray, losses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(n, d) standard normal draws that lie behind these points, and their (n,) utilities."""
        noise = np.linalg.solve(self.factor, (points - self.centres[-1]).T).T
        return noise, _utilities(losses, np.linalg.norm(points - points.clip(0, 1), axis=1))

    def _move(self, gradient: np.ndarray, loss: float, optimiser: Optimiser) -> tuple[np.ndarray, list[np.ndarray]]:
        centre = self.centres[-1]
        blank, structure = jax.tree.flatten(optimiser.init(centre.astype(np.float32)))
        held = [np.asarray(x, np.asarray(like).dtype) for x, like in zip(self.moments or blank, blank, strict=True)]
        update, state = optimiser.update(
            gradient.astype(np.float32), jax.tree.unflatten(structure, held), centre.astype(np.float32), value=loss
        )
        if not np.isfinite(update).all():
            raise ValueError(f"The optimiser gave the update {update}. Check its settings.")
        # The centre may pass a bound by a little, so that an optimum on the bound is found exactly.
        margin = np.linalg.norm(self.factor, axis=1) / 2
        return np.clip(centre + np.asarray(update), -margin, 1 + margin), list(map(np.asarray, jax.tree.leaves(state)))


def _emulated(
    points: np.ndarray, positions: np.ndarray, expected: np.ndarray, losses: np.ndarray, *, favour_best: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Expected values and whole positions at (n, d) points, from a plane through the known candidates.

    While the candidates are far apart, a plane fits only locally, so `favour_best` weights those with the lowest
    losses. Later their losses differ mostly by noise, and such weights would bias it.
    """
    size, order = points.shape[1], np.argsort(losses)[: np.isfinite(losses).sum()]
    inputs, outputs = positions[order, :size], np.hstack([expected, positions[:, size:]])[order]
    weights = (1 + np.arange(len(order))[:, None] / (size + 1)) ** (-1.5 if favour_best else 0)
    design, wanted = (np.column_stack([np.ones(len(x)), x - inputs[0]]) for x in (inputs, points))
    plane = np.linalg.lstsq(weights * design, weights * outputs, rcond=None)[0]
    # Clipped to the range that was seen, so that a count never goes negative.
    emulated, observation = np.split((wanted @ plane).clip(outputs.min(0), outputs.max(0)), [expected.shape[1]], axis=1)
    return emulated, np.hstack([points, observation])


def _utilities(losses: np.ndarray, outside: np.ndarray) -> np.ndarray:
    """Weights that sum to 0 and depend on ranks alone, so that neither the loss's scale nor an outlier matters."""
    from scipy.stats import rankdata

    count = len(losses)
    ranks = rankdata(losses)
    if outside.any():  # or the candidates would never narrow around an optimum at or near a bound
        ranks = ranks + count / 2 * outside / outside.max()
    by_rank = np.maximum(math.log(count / 2 + 1) - np.log(np.arange(1, count + 1)), 0)
    weights = np.interp(rankdata(ranks), np.arange(1, count + 1), by_rank)
    return weights / weights.sum() - 1 / count


def _growth(noise: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(d, d) natural gradient of the log covariance, which is positive along the directions that did well."""
    return (weights * noise.T) @ noise


def _reshape(factor: np.ndarray, growth: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(growth)
    left, spread, _ = np.linalg.svd(factor @ vectors * np.exp(values / 2))
    return left * spread.clip(_NARROWEST, _WIDEST)
