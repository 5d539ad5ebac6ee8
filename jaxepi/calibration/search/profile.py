"""The best values of the parameters that only change how a run is observed, which need no new simulation."""

from collections.abc import Callable

import numpy as np

_SCAN = np.linspace(0, 1, 17)
_STENCILS = (0.04, 0.02, 0.01, 0.005, 0.002, 0.001)
_NUDGES = np.array([-8, -3, -1, 1, 3, 8])
_STRIDES = np.array([0.03, 0.1, 0.3, 0.6, 1, 2])


def profile(objective: Callable[[np.ndarray], np.ndarray], positions: np.ndarray, first: int) -> np.ndarray:
    """Minimise over the coordinates from `first` on, for every set of runs at once.

    A scan of each coordinate finds the valley, and Newton's method on ever finer differences follows it. A step is
    kept only if it lowers the objective.

    Args:
        objective: from (sets, variants, parameters) positions to (sets, variants) values.
        positions: (sets, parameters) starting points in the unit cube.
        first: the number of coordinates that stay as they are.

    Returns:
        The best (sets, parameters) positions.
    """
    sets = np.arange(len(positions))
    axes = np.eye(positions.shape[1])[first:]

    def best_of(moves: np.ndarray) -> np.ndarray:
        trials = np.clip(positions[:, None] + moves, 0, 1)
        trials = np.concatenate([positions[:, None], trials], axis=1)
        return trials[sets, objective(trials).argmin(axis=1)]

    if len(axes):
        for axis in (*axes, *axes):
            positions = best_of((_SCAN[:, None] - positions[:, None]) * axis)
        for width in _STENCILS:
            positions = best_of(_STRIDES[:, None] * _newton_step(objective, positions, axes, width)[:, None])
            for axis in axes:  # Newton's step is of no use at a bound or a kink
                positions = best_of(width * _NUDGES[:, None] * axis)
    return positions


def _newton_step(
    objective: Callable[[np.ndarray], np.ndarray], positions: np.ndarray, axes: np.ndarray, width: float
) -> np.ndarray:
    """(sets, parameters) steps downhill, from central differences."""
    size = len(axes)
    i, j = np.triu_indices(size, 1)
    offsets = np.concatenate([axes, axes[i] + axes[j]])
    centre = np.where(axes.any(axis=0), np.clip(positions, width, 1 - width), positions)
    values = objective(centre[:, None] + width * np.concatenate([0 * axes[:1], offsets, -offsets]))
    values = np.where(np.isfinite(values).all(axis=1, keepdims=True), values, 0)
    ahead, behind = np.split(values[:, 1:] - values[:, :1], 2, axis=1)

    bend = (ahead + behind) / width**2
    hessian = bend[:, :size, None] * np.eye(size)
    hessian[:, i, j] = hessian[:, j, i] = (bend[:, size:] - bend[:, i] - bend[:, j]) / 2
    gradient = (ahead - behind)[:, :size] / (2 * width)
    curvature, directions = np.linalg.eigh(hessian)
    slope = np.einsum("sij,si->sj", directions, gradient)
    # Go downhill even where the curvature is negative, and at most half the range where there is none.
    distance = slope / np.maximum(np.abs(curvature), 2 * np.abs(slope) + 1e-300)
    return centre - positions - np.einsum("sij,sj->si", directions, distance) @ axes
