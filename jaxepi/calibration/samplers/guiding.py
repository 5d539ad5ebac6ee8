"""Keeping a filter's fixed parameters spread over their posterior while it runs.

Left alone, resampling would follow each stretch of the data in turn, and drop values that only later data favour. So
particles are favoured by a factor, log-quadratic in their parameters, chosen so that the resampled ones keep a given
mean and covariance. Their weights are divided by the factor, so it changes the variance of estimates and not their
target.
"""

import numpy as np
from scipy import linalg, special

from jaxepi.calibration.samplers.sample import Sample

_WIDER, _FURTHEST, _RIDGE = 1.3, 3.0, 3.0


class Tilt:
    """A `Guide` that tilts the resampling probabilities exponentially, by a few Newton steps at each stop.

    Args:
        points: (particles, d) the first draws, where the prior is a standard normal.
        log_ratio: (particles,) the log of the prior over the proposal.
        moments: the posterior's mean and covariance, as far as they are known; None to keep to the proposal.
    """

    def __init__(
        self, points: np.ndarray, log_ratio: np.ndarray, moments: tuple[np.ndarray, np.ndarray] | None
    ) -> None:
        self._base, self._features = -log_ratio, np.zeros((len(points), 0))
        if moments is not None:
            root = np.linalg.cholesky(_WIDER * moments[1])
            z = linalg.solve_triangular(root, (points - moments[0]).T, lower=True).T.clip(-_FURTHEST, _FURTHEST)
            i, j = np.triu_indices(z.shape[1])
            self._features = np.hstack([z, z[:, i] * z[:, j] - (i == j)])
        self._tilt = np.zeros(self._features.shape[1])

    def __call__(self, sample: Sample) -> np.ndarray:
        features, base, before = self._features[sample.family], self._base[sample.family], self._tilt
        for _ in range(8 if len(before) else 0):
            share = special.softmax(sample.log_weight + base + features @ self._tilt)
            # With few families left the moments are noisy, so the ridge penalty grows as their effective number falls.
            ridge, mean = _RIDGE * (np.bincount(sample.family, share) ** 2).sum(), share @ features
            curvature = (share * (features - mean).T) @ (features - mean) + ridge * np.eye(len(mean))
            step = np.linalg.solve(curvature, mean + ridge * (self._tilt - before))
            self._tilt = self._tilt - step / max(1, np.sqrt(step @ curvature @ step))
        return base + features @ self._tilt
