"""The posterior, by approximate Bayesian computation with sequential Monte Carlo (ABC-SMC)."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from jaxepi import checks
from jaxepi.calibration.assessment import assess, fresh_runs, fresh_series
from jaxepi.calibration.comparison import Curves
from jaxepi.calibration.importance import Mixture, Particles, resample
from jaxepi.calibration.priors import Prior
from jaxepi.calibration.problem import MOST_RUNS, POSTERIOR_RUNS, Problem
from jaxepi.calibration.results import Calibration, Posterior, assessed, searched
from jaxepi.calibration.simulator import ModelSimulator
from jaxepi.calibration.targets import Target
from jaxepi.engine.model import Model
from jaxepi.messages import progress_bar
from jaxepi.simulation.options import naming_nearest_option

_GENERATIONS = 10
_LEAST_SETS = 100
_MOST_VARIANTS = 128
_RUNS_AT_ONCE = 4096
_VALUES_AT_ONCE = 2**17
_NEGLIGIBLE = 1e-6
_CORRELATED = 0.8
_UNINFORMED = 0.8


@naming_nearest_option
def posterior(
    model: Model,
    targets: Target | Sequence[Target],
    parameters: Mapping[str, Any],
    *,
    start_date: Any = None,
    steps: int | None = None,
    step_days: float = 1,
    params: Mapping[str, Any] | None = None,
    budget: int = 20_000,
    replicates: int = 1,
    effective: int = 200,
    temperature: float | None = None,
    near: Calibration | None = None,
    seed: int = 0,
    client: Any = None,
    batch_size: int | None = None,
    progress: bool | None = None,
) -> Posterior:
    """Draw from the posterior of the parameters, given the targets.

    A run counts in proportion to `exp(-loss / T)`, and the temperature `T` falls from one generation to the next. With
    observation models the loss is a negative log-likelihood, so at `T = 1` this is the exact posterior. If the budget
    ends first, the draws are wider than that, and the result says so.

    Args:
        model: the model.
        targets: as for `calibrate`.
        parameters: as for `calibrate`. Bounds stand for a prior that is uniform on the scale of the search.
        start_date: as for `calibrate`.
        steps: as for `calibrate`.
        step_days: as for `calibrate`.
        params: fixed values for other parameters of the model.
        budget: the most runs to make, including those that judge the fit.
        replicates: the runs that are averaged for each draw. Leave it at 1 if the data are from a population of the
            model's size, and raise it if the model stands for a larger one.
        effective: the effective number of draws wanted; at most a tenth of what the budget allows.
        temperature: where cooling stops. By default that is 1, or 0 if every target has its own loss.
        near: a calibration of the same parameters, to begin from. It saves runs, and does not change the prior.
        seed: the seed of the draws and of the runs.
        client: a Dask client, to run on its workers.
        batch_size: the runs in a compiled batch. It does not change the result.
        progress: whether to show a progress bar; by default, in terminals and notebooks.
    """
    seed = checks.whole_number("seed", seed, high=2**63 - 1)
    simulator = ModelSimulator(model, params, seed=seed, client=client, batch_size=batch_size, budget=budget)
    problem = Problem(simulator, targets, parameters, start_date=start_date, steps=steps, step_days=step_days)
    replicates = checks.whole_number("replicates", replicates, low=1)
    budget = checks.whole_number("budget", budget, low=_LEAST_SETS * replicates, high=MOST_RUNS)
    effective = min(checks.whole_number("effective", effective, low=10), budget // replicates // 10)
    floor = float(any(target.loss is None for target in problem.targets)) if temperature is None else temperature
    if not (isinstance(floor, int | float) and 0 <= floor < math.inf):
        raise ValueError(f"temperature must be a number from 0 up, not {temperature!r}.")

    size, fresh = len(problem.priors), fresh_runs(budget // replicates)
    sets = (budget // replicates - fresh) // _GENERATIONS
    variants = 1 if size == problem.simulated else min(4 << (size - problem.simulated), _MOST_VARIANTS)
    rng = np.random.default_rng([seed, POSTERIOR_RUNS])
    particles = Particles(variants, size)
    proposal = Mixture.prior(size) if near is None else _proposal_near(problem, near, rng)
    trace = []
    with progress_bar(budget, show=progress) as bar:
        for generation in range(1, _GENERATIONS + 1):
            points = proposal.draw(rng, sets, variants, problem.simulated)
            particles.add(proposal, points, _losses(problem, points, len(particles.losses), replicates, bar))
            if not np.isfinite(particles.losses).any():
                raise ValueError(f"None of the first {sets:,} draws had a finite loss. Check the targets and priors.")
            # Effective draws grow with the runs, so asking for them in step keeps the temperature from overshooting.
            wanted = min(max(effective * generation / _GENERATIONS, 4 * size + 10), effective)
            reached = particles.coolest(floor, wanted)
            trace.append((generation, generation * sets * replicates, reached, particles.effective(reached)))
            bar.set_postfix(temperature=f"{reached:.3g}")
            if reached == floor and trace[-1][-1] >= effective:
                break
            proposal = Mixture.around(rng, particles.points.reshape(-1, size), particles.weights(reached).ravel(), 1e-4)

        points, weights = _one_variant_each(rng, particles.points, particles.weights(reached))
        values = problem.values(special.ndtr(points[resample(rng, weights, fresh), None]), Prior.at_quantile)
        assessment = assess(problem, fresh_series(problem, values, fresh, replicates), values, replicates, seed)

    assessment.notes.extend(_unidentified(list(problem.priors), points, weights))
    if reached > 1.2 * floor > 0:
        assessment.notes.append(
            f"The budget ran out at temperature {reached:.3g}, not {floor:g}, so the intervals are wider than the data "
            f"require, by up to {math.sqrt(reached / floor):.1f} times. A larger budget narrows them."
        )
    if trace[-1][-1] < 0.9 * effective:
        assessment.notes.append(f"There are only {trace[-1][-1]:.0f} effective draws. Give a larger budget.")
    record = problem.description(seed) | {"runs": trace[-1][1] + fresh * replicates, "fresh_runs": fresh * replicates}
    return assessed(
        Posterior,
        record,
        assessment,
        trace=pd.DataFrame(trace, columns=["generation", "runs", "temperature", "effective"]),
        draws=problem.table(problem.values(special.ndtr(points), Prior.at_quantile)).assign(weight=weights),
    )


def _proposal_near(problem: Problem, near: Calibration, rng: np.random.Generator) -> Mixture:
    """A first proposal, around the candidates of the second half of a search."""
    if not isinstance(near, Calibration):
        raise TypeError(f"near must be the result of calibrate, not {near!r}.")
    best, trace = searched(near)
    if set(best) != set(problem.priors):
        raise ValueError(
            f"near is a calibration of {checks.listing(best)}, "
            f"but this posterior is of {checks.listing(problem.priors)}."
        )
    late = trace[trace["generation"] > trace["generation"].max() / 2] if len(trace) else pd.DataFrame([best])
    quantiles = np.column_stack([prior.quantile(late[name].to_numpy()) for name, prior in problem.priors.items()])
    return Mixture.around(rng, special.ndtri(quantiles.clip(0.02, 0.98)), np.full(len(late), 1 / len(late)), 0.1)


def _losses(problem: Problem, points: np.ndarray, done: int, replicates: int, bar: Any) -> np.ndarray:
    """(sets, variants) losses of new runs at these points, a bounded number at a time."""
    losses = []
    together = max(_VALUES_AT_ONCE // (points.shape[1] * sum(len(each.rows) for each in problem.comparisons)), 1)
    for first in range(0, len(points), max(_RUNS_AT_ONCE // replicates, 1)):
        quantiles = special.ndtr(points[first : first + max(_RUNS_AT_ONCE // replicates, 1)])
        replicate = POSTERIOR_RUNS + (done + first) * replicates + np.arange(len(quantiles) * replicates)
        series = problem.run(problem.values(quantiles[:, :1], Prior.at_quantile), replicate.reshape(-1, replicates))
        curves = problem.curves(series, replicates)
        for row in range(0, len(quantiles), together):
            rows = slice(row, row + together)
            some = [Curves(each.total[rows], each.exposure[rows]) for each in curves]
            values = problem.values(quantiles[rows], Prior.at_quantile)
            loss = problem.loss(problem.expected(some, values), values)
            losses.append(np.broadcast_to(loss, quantiles[rows].shape[:2]))
        bar.update(len(replicate))
    return np.concatenate(losses)


def _one_variant_each(
    rng: np.random.Generator, points: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """(draws, d) points and their weights: for each run that matters, one variant chosen by weight."""
    total = weights.sum(axis=1)
    chosen = (weights.cumsum(axis=1) >= rng.random((len(total), 1)) * total[:, None]).argmax(axis=1)
    order = np.argsort(total)
    kept = np.sort(order[total[order].cumsum() > _NEGLIGIBLE])
    return points[kept, chosen[kept]], total[kept] / total[kept].sum()


def _unidentified(names: list[str], points: np.ndarray, weights: np.ndarray) -> list[str]:
    """Notes on the parameters that the data say little about, alone or apart from each other."""
    quantiles = special.ndtr(points)
    centred = quantiles - weights @ quantiles
    covariance = (weights * centred.T) @ centred
    spread = np.sqrt(np.diag(covariance))
    notes = [
        f"The data say little about {name}: its posterior is nearly as wide as its prior."
        for name, width in zip(names, spread * math.sqrt(12), strict=True)  # the prior's quantiles are uniform
        if width > _UNINFORMED
    ]
    for i, j in itertools.combinations(range(len(names)), 2):
        if abs(covariance[i, j]) > _CORRELATED * spread[i] * spread[j]:
            correlation = covariance[i, j] / (spread[i] * spread[j])
            notes.append(
                f"The data cannot separate {names[i]} from {names[j]}: their correlation is {correlation:.2f}."
            )
    return notes
