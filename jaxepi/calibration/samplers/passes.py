"""Passes of the particle filter with parameters from a proposal, on this machine or on Dask workers.

A pass is an importance sample of the parameters and the epidemic together. Passes are independent, so the workers
exchange nothing but their results.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np
from scipy import special

from jaxepi.calibration.problem import Problem
from jaxepi.calibration.samplers.filtering import Filter
from jaxepi.calibration.samplers.guiding import Aim, Guide, states_of
from jaxepi.calibration.samplers.proposals import Mixture
from jaxepi.calibration.samplers.sample import UNEVENNESS, Sample, pooled
from jaxepi.calibration.samplers.schedule import Schedule
from jaxepi.calibration.simulator import ModelSimulator
from jaxepi.engine.model import Model
from jaxepi.runs.cluster import Cluster

# A pass keeps this many particles for each effective draw, which adds under 1% to the variance of its parameters.
_KEPT_PER_DRAW, _LEAST_KEPT = 8, 1000


class Pass(NamedTuple):
    """All that one pass depends on, besides its problem."""

    proposal: Mixture
    aim: Aim | None
    schedule: Schedule
    temperature: float
    rng: np.random.Generator


def made(problem: Problem, passes: Sequence[Pass], count: Callable[[float], object]) -> Sample:
    """The draws of some passes of one size, together."""
    simulator = cast(ModelSimulator, problem.simulator)
    if simulator.client is None:
        samples = [_one(problem, each, count) for each in passes]
    else:
        cluster, samples = Cluster(simulator.client, simulator.runner, 1, 1, None), []
        futures = [cluster.call(_on_worker, problem.remade, each) for each in passes]
        try:
            for each, future in zip(passes, futures, strict=True):
                samples.append(cluster.result(future))
                count(each.schedule.sets * problem.replicates)
        finally:
            for future in futures:
                future.cancel()
            cluster.close()
    # Shares by effective size would favour the passes that missed the rare, heavy weights.
    return pooled(samples, np.ones(len(samples)))


def thinned(problem: Problem, sample: Sample, rng: np.random.Generator) -> Sample:
    """A filter's last particles as a lean sample, with the means of their states."""
    kept = max(round(_KEPT_PER_DRAW * sample.effective), _LEAST_KEPT)
    sample = sample.resampled(rng, kept) if kept < len(sample) and sample.temperature < np.inf else sample
    means = {name: sample.weight @ x for name, x in states_of(problem, sample, 0).items()}
    return replace(sample.lean(), means=means)


def _one(problem: Problem, plan: Pass, count: Callable[[float], object] = lambda runs: None) -> Sample:
    points = plan.proposal.draw(plan.rng, plan.schedule.particles[0], 1, 0)[:, 0]
    log_ratio = plan.proposal.log_ratio(points)
    begun = Sample.begun(problem.drawn(special.ndtr(points)), log_ratio, problem.replicates)
    guide = Guide(problem, points, log_ratio, plan.aim)
    sample = Filter(problem, plan.rng, count).filtered(
        replace(begun, temperature=plan.temperature), schedule=plan.schedule, favour=guide
    )
    guide(sample)
    sample = thinned(problem, sample, plan.rng)
    return replace(sample, means={**sample.means, UNEVENNESS: np.array(guide.unevenness)})


def _on_worker(model: Model, remade: Callable[[Model], Problem], plan: Pass) -> Sample:
    return _one(remade(model), plan)
