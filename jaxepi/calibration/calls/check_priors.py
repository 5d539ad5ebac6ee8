"""What the priors predict, before any fit."""

from collections.abc import Sequence

import numpy as np

from jaxepi import checks, dates, machine
from jaxepi.arrays.kinds import Params
from jaxepi.calibration.fits import predictive
from jaxepi.calibration.observation.targets import Target
from jaxepi.calibration.priors import Priors, StartDate
from jaxepi.calibration.simulator import problem_of
from jaxepi.engine.model import Model


@checks.naming_nearest_option
@machine.own_settings()
def check_priors(
    model: Model,
    targets: Target | Sequence[Target],
    priors: Priors,
    *,
    start_date: StartDate = None,
    steps: int | None = None,
    step_days: float = dates.OWN_STEP,
    params: Params | None = None,
    replicates: int = 1,
    runs: int = 1000,
    seed: int = 0,
) -> predictive.Check:
    """The prior predictive check: whether data like these could come of the model with parameters from the priors.

    Args:
        model, targets, priors, start_date, steps, step_days, params, replicates, seed: as for `posterior`.
        runs: how many draws to make from the priors.

    Examples:
        >>> model = je.models.si_vital(size=100)
        >>> je.check_priors(model, je.Target("i_num", 90, at=20), {"inf_prob": (0.001, 0.01)}, runs=200).passed
        False
    """
    rng = np.random.default_rng(checks.seed(seed))
    runs = checks.whole_number("runs", runs, predictive.LEAST_RUNS)
    replicates = checks.whole_number("replicates", replicates, 1)
    running = {"seed": 0, "budget": runs * replicates, "together": runs * replicates}
    timing = {"start_date": start_date, "steps": steps, "step_days": step_days}
    problem = problem_of(model, targets, priors, params, running, replicates=replicates, **timing)
    sample = predictive.with_new_runs(problem, problem.drawn(rng.random((runs, len(problem.priors)))), runs, rng)
    return predictive.checked("Prior predictive check", problem, sample, rng)
