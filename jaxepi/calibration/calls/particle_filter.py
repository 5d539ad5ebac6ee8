"""The particle filter, by itself."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxepi import checks, dates, machine, messages
from jaxepi.calibration.calls.continuing import earlier_of, moved_on
from jaxepi.calibration.fits.results import Posterior, filtered_so_far, seed_of
from jaxepi.calibration.fits.summaries import finished, trajectories
from jaxepi.calibration.observation.targets import Target
from jaxepi.calibration.priors import START, Prior
from jaxepi.calibration.problem import Problem
from jaxepi.calibration.samplers.filtering import Filter, stops_of
from jaxepi.calibration.samplers.importance import resample
from jaxepi.calibration.samplers.sample import Sample
from jaxepi.calibration.simulator import ModelSimulator
from jaxepi.engine.model import Model
from jaxepi.messages import progress_bar
from jaxepi.runs.swarm import most_runs

_COLLAPSED, _SHOWN = 10, 500


@checks.naming_nearest_option
@machine.own_settings()
def particle_filter(
    model: Model,
    targets: Target | Sequence[Target],
    parameters: Mapping[str, Any] | None = None,
    *,
    particles: int = 1000,
    start_date: Any = None,
    steps: int | None = None,
    step_days: float = dates.OWN_STEP,
    params: Mapping[str, Any] | None = None,
    replicates: int = 1,
    start: Posterior | None = None,
    seed: int = 0,
    batch_size: int | None = None,
    progress: bool | None = None,
) -> Posterior:
    """Follow the observed epidemic: at each observation, the runs that match it take the place of those that do not.

    The result has the `log_likelihood`, whose exponential is unbiased, and the `filtered` and `smoothed` trajectories.
    Its `trace` has the effective number of particles at each observation. To learn fixed parameters, use `posterior`.

    Args:
        model, targets, start_date, steps, step_days, params, replicates, seed, batch_size, progress: as for
            `posterior`.
        parameters: as for `posterior`, and often just a `Wander`. Each particle draws its own from the priors.
        particles: how many runs are made side by side.
        start: an earlier result for the same model and priors. Its runs are carried on through newer or revised data.

    Examples:
        >>> model = je.models.si_vital(size=100)
        >>> prevalence = je.Target("i_num", {5: 14, 10: 17, 15: 19, 20: 20})
        >>> followed = je.particle_filter(model, prevalence, particles=100)
        >>> followed.trace["time"].tolist()
        [5, 10, 15, 20]
    """
    particles, replicates = (
        checks.whole_number("particles", particles, 2),
        checks.whole_number("replicates", replicates, 1),
    )
    seed = checks.whole_number("seed", seed, high=2**63 - 1) if start is None else seed_of(start)
    simulator = ModelSimulator(model, params, seed=seed, client=None, batch_size=batch_size, unsplit=True)
    timing = {"start_date": start_date, "steps": steps, "step_days": step_days}
    problem = Problem(simulator, targets, parameters or {}, replicates=replicates, **timing)
    if all(target.loss for target in problem.targets):
        raise ValueError("The filter needs a target with an observation model, and these have only their own losses.")
    if particles * replicates > (most := most_runs(simulator.runner)):
        raise MemoryError(f"There is memory for {most // replicates:,} particles. Ask for fewer, or for fewer people.")
    earlier = None if start is None else earlier_of(start, problem)
    rng = np.random.default_rng([seed, earlier.runs if earlier else 0])
    first = problem.priors[START].low if START in problem.priors else float(problem.fixed.get(START, np.nan))
    filtering = Filter(problem, stops_of(problem, first, START in problem.priors), particles * replicates, rng)
    sizes: list[tuple[int, float, float]] = []
    filtered: list[pd.DataFrame] = []

    def seen(sample: Sample, since: int) -> None:
        sizes.append((sample.time, 1 / (sample.weight**2).sum(), sample.effective))
        filtered.append(trajectories(problem, sample, since))

    with progress_bar(particles * replicates, show=progress) as bar:
        filtering.progress = lambda runs: bar.update(min(runs, bar.total - bar.n))
        sample = None
        if start is not None and earlier and earlier.sample.temperature == 1:
            sample = moved_on(filtering, earlier, particles, rng, seen=seen)
        if start is not None and sample is not None:
            filtered[:0], sizes[:0] = filtered_so_far(start)
        else:
            values = problem.values(rng.random((particles, len(problem.priors))), Prior.at_quantile)
            begun = filtering.begun({name: values[name] for name in problem.priors}, np.zeros(particles))
            sample = filtering.filtered(begun, seen=seen)
    sizes = [size for size in sizes if size[0] < sample.time] + [
        (sample.time, 1 / (sample.weight**2).sum(), sample.effective)
    ]
    trace, notes = pd.DataFrame(sizes, columns=["time", "effective", "ancestors"]), []
    if (worst := trace.loc[trace["effective"].idxmin()])["effective"] < min(_COLLAPSED, particles / 5):
        notes.append(
            f"The filter collapsed at step {worst['time']:,.0f}, where {worst['effective']:.1f} of {particles:,} "
            "particles were effective. Give more particles, allow for more error in the targets, or let a parameter "
            "wander."
        )
        if not earlier or worst["time"] > earlier.sample.time:
            messages.warn(notes[-1])
    if problem.priors.keys() - problem.walks.keys() and sample.effective < 2 * _COLLAPSED:
        notes.append(f"The fixed parameters rest on {sample.effective:.0f} effective draws. posterior gives more.")
    shown, runs = (
        sample.of(resample(rng, sample.weight, _SHOWN)),
        (earlier.runs if earlier else 0) + len(sample) * replicates,
    )
    tables = {"filtered": pd.concat(filtered, ignore_index=True)} if filtered else {}
    return finished(problem, sample, shown, seed, runs, notes, trace=trace, **tables)
