"""A linear Gaussian state-space model with three unknowns, whose posterior and marginal likelihood are exact."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import stats

import jaxepi as je

STEPS, KEPT, NOISE, SD = 40, 0.6, 0.4, 0.6
TRUTH = {"drift": 0.3, "season": 0.9, "jump": -0.5}
PRIORS = dict.fromkeys(TRUTH, stats.norm(0, 1))


def inputs(time, xp=np):
    return xp.stack([1.0 + 0 * time, xp.sin(2 * np.pi * time / 16), 1.0 * (time > 24)], -1)


@functools.cache
def model():
    def step(sim):
        push = inputs(sim.time, jnp) @ jnp.stack([sim.params[name] for name in TRUTH])
        return sim.set(x=KEPT * sim["x"] + push + NOISE * jax.random.normal(sim.key()))

    parts = {"variables": {"x": 0.0}, "outputs": {"level": lambda sim: sim["x"]}}
    return je.Model(
        je.Population(size=2), states=["s"], processes=[step], parameters=dict.fromkeys(TRUTH, 0.0), **parts
    )


TIMES = np.arange(2, STEPS + 5)
CARRIED = np.tril(KEPT ** (TIMES[:, None] - TIMES).clip(0))
DESIGN, COVARIANCE = CARRIED @ inputs(TIMES), NOISE**2 * CARRIED @ CARRIED.T + SD**2 * np.eye(len(TIMES))
SEEN = pd.Series(stats.multivariate_normal(DESIGN @ list(TRUTH.values()), COVARIANCE).rvs(random_state=1), TIMES)


def target(last=STEPS, first=2, seen=SEEN, **options):
    return je.Target("level", seen.loc[first:last], measure="prevalence", **options or {"sd": SD})


def exact(last=STEPS, free=tuple(TRUTH)):
    """The posterior's means and standard deviations, and the log marginal likelihood. Other parameters are 0."""
    rows, seen = last >= TIMES, SEEN.loc[:last].to_numpy()
    design = DESIGN[rows][:, [name in free for name in TRUTH]]
    joint = COVARIANCE[rows][:, rows] + design @ design.T
    gain = design.T @ np.linalg.inv(joint)
    sd = np.sqrt(np.diag(np.eye(len(free)) - gain @ design))
    return gain @ seen, sd, stats.multivariate_normal(cov=joint).logpdf(seen)


@functools.cache
def fitted(seed=0, free=tuple(TRUTH)):
    priors = {name: PRIORS[name] for name in free}
    return je.posterior(model(), target(), priors, budget=40_000, effective=300, seed=seed)
