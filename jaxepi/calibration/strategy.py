"""An antithetic natural evolution strategy in the unit cube.

The search distribution is a normal whose shape follows the exponential update of Glasmachers, Schaul, Yi, Wierstra
and Schmidhuber (2010). Its centre moves by an optax optimiser, which is given the natural gradient.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxepi import storage

_SCANNED_PER_PARAMETER = 10
_WIDEST = 0.3
_NARROWEST = 1e-7
_PATIENCE = 8


@dataclass
class Search:
    """The state of a search, from which it can go on. With `d` of the model's parameters free and `p` in all:

    Attributes:
        identity: what is being searched, and how; a checkpoint resumes only the same.
        names: the `p` free parameters.
        factor: (d, d) square root of the covariance of the candidates.
        moments: the arrays of the optimiser's state.
        centres: (generations, d) centre of the candidates after each generation.
        positions: (generations, candidates, p) points tried, in the unit cube.
        losses: (generations, candidates) their losses.
    """

    identity: dict[str, Any]
    names: list[str]
    factor: np.ndarray
    moments: list[np.ndarray]
    centres: np.ndarray
    positions: np.ndarray
    losses: np.ndarray

    @classmethod
    def begin(cls, identity: dict[str, Any], names: list[str], size: int, candidates: int) -> "Search":
        """A search of the first `size` parameters that has tried nothing."""
        empty = np.empty((0, size)), np.empty((0, candidates, len(names))), np.empty((0, candidates))
        return cls(identity, names, np.eye(size), [], *empty)

    @property
    def generations(self) -> int:
        """The number of generations done."""
        return len(self.losses)

    @property
    def scan(self) -> int:
        """The number of first generations, which spread over the whole cube to find where to begin."""
        return math.ceil(_SCANNED_PER_PARAMETER * len(self.factor) / self.losses.shape[1])

    def ask(self, seed: int) -> np.ndarray:
        """(candidates, d) points to try next. They may lie outside the cube, and are tried at its nearest point."""
        from scipy.stats import qmc

        candidates, size = self.losses.shape[1], len(self.factor)
        if self.generations < self.scan:
            points = qmc.Halton(size, seed=np.random.default_rng(seed)).random(self.scan * candidates)
            return points.reshape(self.scan, candidates, size)[self.generations]
        noise = np.random.default_rng([seed, self.generations]).standard_normal((candidates // 2, size))
        return self.centres[-1] + np.concatenate([noise, -noise]) @ self.factor.T

    def tell(self, asked: np.ndarray, positions: np.ndarray, losses: np.ndarray, optimiser: Any) -> None:
        """Take in a generation.

        Args:
            asked: what `ask` gave.
            positions: (candidates, p) the points as they were tried.
            losses: (candidates,) their losses.
            optimiser: an optax gradient transformation that takes extra arguments.
        """
        size = len(self.factor)
        tried, all_losses = np.concatenate([self.positions, [positions]]), np.concatenate([self.losses, [losses]])
        if self.generations < self.scan:
            centre = tried.reshape(all_losses.size, -1)[all_losses.argmin(), :size]
            factor = np.eye(size) * min(0.8 * all_losses.size ** (-1 / size), _WIDEST)
            moments = self.moments
        else:
            noise = np.linalg.solve(self.factor, (asked - self.centres[-1]).T).T
            weights = _utilities(losses, np.linalg.norm(asked - asked.clip(0, 1), axis=1))
            centre, moments = self._move(-self.factor @ (weights @ noise), float(losses.min()), optimiser)
            factor = _reshape(self.factor, noise, weights)
        # In one call, so that Ctrl-C cannot leave half a generation to be written to the checkpoint.
        centres = np.vstack([self.centres, centre])
        vars(self).update(factor=factor, moments=moments, centres=centres, positions=tried, losses=all_losses)

    def estimate(self) -> np.ndarray:
        """(d,) the best point: the mean of the recent centres, as far back as they differ by noise alone."""
        recent = self.centres[max(self.scan - 1, self.generations // 2) :][::-1]
        distance = np.linalg.norm(np.linalg.solve(self.factor, (recent - recent[0]).T), axis=0)
        near = np.logical_and.accumulate(distance < 4 * math.sqrt(len(self.factor)))
        return recent[near].mean(axis=0).clip(0, 1)

    def has_settled(self, precision: float) -> bool:
        """Whether two spells of generations in a row put every parameter within `precision` of the same place."""
        centres = self.centres[self.scan :][-2 * _PATIENCE :].clip(0, 1)
        if len(centres) < 2 * _PATIENCE:
            return False
        before, now = np.split(centres, 2)
        error = now.std(axis=0, ddof=1) / math.sqrt(_PATIENCE)  # so that noise cannot agree by luck
        return bool(np.all(np.maximum(np.abs(now.mean(axis=0) - before.mean(axis=0)), error) < precision))

    def is_moving(self) -> bool:
        """Whether some parameter has gone the same way through the last generations, and by more than a little."""
        steps = np.diff(self.centres[self.scan - 1 :][-_PATIENCE - 1 :].clip(0, 1), axis=0)
        travelled = np.abs(steps.sum(axis=0))
        return bool(np.any((travelled > 0.9 * np.abs(steps).sum(axis=0)) & (travelled > 0.02)))

    def save(self, path: storage.PathLike) -> None:
        """Write a checkpoint, in place of the last."""
        generations, candidates = self.losses.shape
        tried = pd.DataFrame(self.positions.reshape(-1, len(self.names)), columns=self.names)
        tables = {
            "candidates": tried.assign(generation=np.repeat(np.arange(generations), candidates) + 1).assign(
                loss=self.losses.ravel()
            ),
            "centres": pd.DataFrame(self.centres, columns=self.names[: len(self.factor)]),
        }
        manifest = {"identity": self.identity, "parameters": self.names, "factor": self.factor, "moments": self.moments}
        storage.write_folder(path, "search", manifest, tables, overwrite=True)

    @classmethod
    def _restore(cls, manifest: Mapping[str, Any], tables: Mapping[str, pd.DataFrame]) -> "Search":
        names, centres, tried = manifest["parameters"], tables["centres"].to_numpy(), tables["candidates"]
        positions = tried[names].to_numpy().reshape(len(centres), -1, len(names))
        moments = [np.asarray(moment) for moment in manifest["moments"]]
        losses = tried["loss"].to_numpy().reshape(len(centres), -1)
        return cls(manifest["identity"], names, np.array(manifest["factor"]), moments, centres, positions, losses)

    def __repr__(self) -> str:
        return (
            f"A search for {', '.join(self.names)} after {self.generations} generations. "
            "To go on with it, give its folder to calibrate as checkpoint=."
        )

    def _move(self, gradient: np.ndarray, loss: float, optimiser: Any) -> tuple[np.ndarray, list[np.ndarray]]:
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


def _reshape(factor: np.ndarray, noise: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Stretch the candidates' distribution along the directions that did well, and shrink it along the others."""
    count, size = noise.shape
    rate = min(0.5, 0.3 * count / (size + 2) ** 1.5)  # faster rates narrow on noise, and stall
    growth, directions = np.linalg.eigh((weights * noise.T) @ noise)
    left, spread, _ = np.linalg.svd(factor @ directions * np.exp(rate / 2 * growth))
    return left * spread.clip(_NARROWEST, _WIDEST)
