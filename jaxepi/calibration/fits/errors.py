"""Monte Carlo errors: by how much an estimate would differ with another seed.

The copies of a particle are not independent, so errors come from groups that share an ancestor (Chan and Lai's
estimator), and not from single draws.
"""

import math
from collections.abc import Sequence

import numpy as np

from jaxepi.calibration.samplers.sample import Sample, effective_size

LEAST_GROUPS = 20
"""With fewer effective groups than this, an error is itself a rough estimate."""


def quantiles(
    values: np.ndarray, weight: np.ndarray, group: np.ndarray, levels: Sequence[float]
) -> tuple[np.ndarray, np.ndarray]:
    """Weighted quantiles, and their standard errors.

    The error of the share that lies below a quantile is divided by the density around it (Woodruff's method).
    """
    order, shares = np.argsort(values), np.asarray(levels)
    reached = weight[order].cumsum()

    def at(share: np.ndarray) -> np.ndarray:
        return values[order[np.searchsorted(reached, share * reached[-1]).clip(max=len(order) - 1)]]

    found, effective = at(shares), effective_size(weight, group)
    if effective < 2:
        return found, np.full(len(found), np.inf)
    below = [(values < x) + 0.5 * (values == x) for x in found]
    variance = np.array([(np.bincount(group, weight * (x - weight @ x)) ** 2).sum() for x in below])
    error = np.sqrt(variance * effective / (effective - 1))
    low, high = np.maximum(shares - 2 * error, shares / 10), np.minimum(shares + 2 * error, 1 - (1 - shares) / 10)
    return found, error * (at(high) - at(low)) / np.maximum(high - low, 1e-300)


def of_log_likelihood(sample: Sample) -> float:
    """The standard error of a sample's log-likelihood, from the weights of its families."""
    return math.sqrt(-math.log1p(-1 / sample.effective)) if sample.effective > 1.01 else math.inf


def recent_groups(sample: Sample) -> np.ndarray:
    """For each draw, its family; or where too few families are left, its ancestor as far back as there are enough."""
    if sample.effective >= LEAST_GROUPS / 2:
        return sample.family
    for numbers in sample.lineage.numbers[:: sample.replicates].T:
        if effective_size(sample.weight, group := np.unique(numbers, return_inverse=True)[1]) >= LEAST_GROUPS:
            break
    return group
