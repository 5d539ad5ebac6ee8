"""The search for the parameters that fit best."""

from collections.abc import Sequence

import jax
import numpy as np

from jaxepi import checks, dates, machine, storage
from jaxepi.arrays.kinds import Params, PyTree
from jaxepi.calibration.calls import arguments
from jaxepi.calibration.driver import drive
from jaxepi.calibration.fits.assessment import assess, fresh_runs
from jaxepi.calibration.fits.results import Calibration, shown
from jaxepi.calibration.observation.targets import Target
from jaxepi.calibration.priors import START, Prior, Priors, StartDate
from jaxepi.calibration.problem import FRESH_RUNS, MOST_RUNS, Problem
from jaxepi.calibration.search.generations import Searcher
from jaxepi.calibration.search.strategy import Optimiser, Search
from jaxepi.calibration.simulator import problem_of
from jaxepi.compiling.digests import digest
from jaxepi.engine.model import Model
from jaxepi.runs.cluster import Client

_AT_BOUND = 0.01


@checks.naming_nearest_option
@machine.own_settings()
def calibrate(
    model: Model,
    targets: Target | Sequence[Target],
    parameters: Priors | None = None,
    *,
    start_date: StartDate = None,
    steps: int | None = None,
    step_days: float = dates.OWN_STEP,
    params: Params | None = None,
    budget: int = 10_000,
    fresh: int | None = None,
    replicates: int = 8,
    candidates: int = 16,
    optimiser: "Optimiser | None" = None,
    precision: float = 0.002,
    checkpoint: storage.PathLike | None = None,
    seed: int = 0,
    client: "Client | None" = None,
    batch_size: int | None = None,
    progress: bool | None = None,
    priors: Priors | None = None,
    out: storage.PathLike | None = None,
) -> Calibration:
    """Find the parameters with which the mean of a model's runs comes closest to the targets.

    Args:
        model: the model.
        targets: one `Target` or several.
        priors: for each parameter to fit, its bounds `(low, high)` or a frozen SciPy distribution. A name is one of
            the model's parameters, or one that a target names, such as its `fraction`. It may be the third argument.
        start_date: for targets with dates, the date of step 1, by default the model's; or the earliest and latest.
        steps: the length of a run. By default it reaches the last observation or, if a target has no time, it is the
            model's own.
        step_days: the days in a step, for targets with dates; by default the model's own.
        params: fixed values for other parameters, of the model or of the targets.
        budget: the most runs to make, including those that judge the fit.
        fresh: the runs that judge the fit; by default a tenth of the budget, up to 500.
        replicates: the runs that are averaged for each candidate.
        candidates: the parameter sets in a generation; an even number.
        optimiser: the optax optimiser that moves the search, in units of each parameter's range. The default,
            `optax.sgd(1.0)`, follows the natural gradient.
        precision: the search stops early once every parameter has settled to within this share of its range.
        out: a folder in which the search is kept as it goes. The same call, with the same budget or a larger one,
            goes on from there.
        seed: the seed of the search and of the runs.
        client: a Dask client, to run on its workers.
        batch_size: the runs in a compiled batch. It does not change the result.
        progress: whether to show a progress bar; by default, in terminals and notebooks.
        parameters, checkpoint: older names for `priors` and `out`.

    Examples:
        >>> model = je.models.si_vital(size=100)
        >>> fit = je.calibrate(model, je.Target("i_num", 20, at=20), {"inf_prob": (0.01, 0.5)}, budget=600)
        >>> runs = je.simulate(model, params=fit.params, steps=20, replicates=8, seed=1)
    """
    seed = checks.seed(seed)
    budget = checks.whole_number("budget", budget, low=1, high=MOST_RUNS)
    running = {"seed": seed, "client": client, "batch_size": batch_size, "budget": budget}
    timing = {"start_date": start_date, "steps": steps, "step_days": step_days}
    problem = problem_of(model, targets, arguments.priors_from(priors, parameters), params, running, **timing)
    problem.require_free()
    if problem.walks:
        raise ValueError(f"{checks.listing(problem.walks)} wanders, so it has no best value. Use je.posterior.")
    replicates = checks.whole_number("replicates", replicates, low=1)
    candidates = checks.whole_number("candidates", candidates, low=4)
    if candidates % 2:
        raise ValueError(f"candidates come in antithetic pairs, so give an even number, not {candidates}.")
    if checks.positive("precision", precision, or_zero=True) >= 1:
        raise ValueError(f"precision is a share of a parameter's range, from 0 to below 1, not {precision!r}.")
    optimiser = _checked_optimiser(optimiser, problem.simulated)
    size, generation = problem.simulated, candidates * replicates
    search = Search.begin(list(problem.priors), size, candidates)
    fresh = fresh_runs(budget) if fresh is None else checks.whole_number("fresh", fresh, low=2)
    polishing = fresh_runs(budget) if size < len(problem.priors) else 0
    kept_back = fresh + polishing
    least = (search.scan + 2) * generation if size else 0
    if budget < kept_back + least:
        raise ValueError(
            f"A budget of {budget:,} runs is too small for generations of {candidates} candidates by {replicates} "
            f"replicates. Give at least {int(1.25 * (least + fresh)) + 16:,}, or fewer replicates."
        )
    shapes = [list(np.shape(leaf)) for leaf in jax.tree.leaves(optimiser.init(np.zeros(size, np.float32)))]
    settings = {"seed": seed, "replicates": replicates, "candidates": candidates, "optimiser": shapes}
    saving = arguments.saving(
        out, checkpoint, lambda: problem.identity() | settings | {"optimiser's settings": _digest_of(optimiser, size)}
    )
    most = (budget - kept_back) // generation if size else 0
    searcher = Searcher(problem, search, replicates, most, precision, optimiser, seed)
    search = drive(searcher, budget - kept_back, progress, saving)
    position, runs = searcher.polished(search, polishing), search.generations * generation + kept_back
    return _judged(problem, search, position, fresh, runs, settled=not size or search.has_settled(precision), seed=seed)


def _checked_optimiser(optimiser: "Optimiser | None", size: int) -> Optimiser:
    import optax

    if optimiser is not None and not isinstance(optimiser, optax.GradientTransformation):
        raise TypeError(f"optimiser must be an optax optimiser, such as optax.adam(0.03), not {optimiser!r}.")
    optimiser, centre = optax.with_extra_args_support(optimiser or optax.sgd(1.0)), np.full(size, 0.5, np.float32)
    try:
        state = optimiser.update(centre, optimiser.init(centre), centre, value=1.0)[1]
        storage.plain([np.asarray(leaf) for leaf in jax.tree.leaves(state)])
    except Exception as error:
        raise TypeError(
            "This optimiser cannot drive the search, which gives it one noisy gradient and one loss a generation, and "
            "keeps its state as plain numbers. Line searches (lbfgs), lookahead and those with a random key "
            "(noisy_sgd) need more. Use one such as optax.sgd(1.0) or optax.adam(0.03)."
        ) from error
    return optimiser


def _digest_of(optimiser: Optimiser, size: int) -> str:
    def update(gradient: jax.Array, centre: jax.Array, loss: jax.Array) -> PyTree:
        return optimiser.update(gradient, optimiser.init(centre), centre, value=loss)

    return digest(jax.make_jaxpr(update)(np.zeros(size, np.float32), np.zeros(size, np.float32), np.float32(0)))


def _judged(
    problem: Problem, search: Search, position: np.ndarray, fresh: int, runs: int, *, settled: bool, seed: int
) -> Calibration:
    values = problem.values(position, Prior.at_position)
    series = problem.run(values, FRESH_RUNS + np.arange(fresh)[:, None])
    assessment = assess(problem, series, values, 1, seed)
    bounds = {}
    for (name, prior), place in zip(problem.priors.items(), position.ravel(), strict=True):
        if min(place, 1 - place) < _AT_BOUND:
            bounds[name], bound = ("lower", prior.low) if place < 0.5 else ("upper", prior.high)
            text = f"{shown(name, bound):{'%Y-%m-%d' if name == START else 'g'}}"
            assessment.notes.append(f"{name} sits at its {bounds[name]} bound, {text}.")
    if not settled and search.is_moving():
        assessment.notes.append("The search was still moving when its budget ran out. Give a larger budget.")

    generations, candidates = search.losses.shape
    trace = problem.table(problem.values(search.positions, Prior.at_position)).assign(loss=search.losses.ravel())
    trace.insert(0, "generation", np.repeat(np.arange(generations), candidates) + 1)
    record = problem.description(seed) | {
        "runs": runs,
        "fresh_runs": fresh,
        "settled": settled,
        "loss": problem.loss(problem.expected(problem.curves(series, fresh), values), values).item(),
        "best": {name: column.item() for name, column in problem.table(values).items()},
        "at_bound": bounds,
    }
    record |= {"died_out": assessment.died_out, "notes": assessment.notes}
    tables = {"targets": assessment.targets, "fitted": assessment.fitted, "residuals": assessment.residuals}
    return Calibration(record, tables | {"trace": trace})
