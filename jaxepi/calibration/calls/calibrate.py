"""The search for the parameters that fit best."""

import contextlib
import time
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxepi import checks, dates, machine, messages, storage
from jaxepi.calibration.fits.assessment import assess, fresh_runs, fresh_series
from jaxepi.calibration.fits.results import Calibration, shown
from jaxepi.calibration.observation.comparison import Curves
from jaxepi.calibration.observation.targets import Target
from jaxepi.calibration.priors import START, Prior
from jaxepi.calibration.problem import MOST_RUNS, POLISH_RUNS, SEARCH_RUNS, Problem
from jaxepi.calibration.search.profile import profile
from jaxepi.calibration.search.strategy import Search
from jaxepi.calibration.simulator import ModelSimulator
from jaxepi.compiling.digests import digest
from jaxepi.engine.model import Model
from jaxepi.messages import progress_bar

_AT_BOUND = 0.01
_SECONDS_BETWEEN_CHECKPOINTS = 2


@checks.naming_nearest_option
@machine.own_settings()
def calibrate(
    model: Model,
    targets: Target | Sequence[Target],
    parameters: Mapping[str, Any],
    *,
    start_date: Any = None,
    steps: int | None = None,
    step_days: float = dates.OWN_STEP,
    params: Mapping[str, Any] | None = None,
    budget: int = 10_000,
    fresh: int | None = None,
    replicates: int = 8,
    candidates: int = 16,
    optimiser: Any = None,
    precision: float = 0.002,
    checkpoint: storage.PathLike | None = None,
    seed: int = 0,
    client: Any = None,
    batch_size: int | None = None,
    progress: bool | None = None,
) -> Calibration:
    """Find the parameters with which the mean of a model's runs comes closest to the targets.

    Args:
        model: the model.
        targets: one `Target` or several.
        parameters: for each parameter to fit, its bounds `(low, high)` or a frozen SciPy distribution. A name is one
            of the model's parameters, or one that a target names, such as its `fraction`.
        start_date: for targets with dates, the date of step 1, by default the model's; or the earliest and latest.
        steps: the length of a run. By default it reaches the last observation or, if a target has no time, it is the
            model's own.
        step_days: the days in a step, for targets with dates; by default the model's own.
        params: fixed values for other parameters of the model.
        budget: the most runs to make, including those that judge the fit.
        fresh: the runs that judge the fit; by default a tenth of the budget, up to 500.
        replicates: the runs that are averaged for each candidate.
        candidates: the parameter sets in a generation; an even number.
        optimiser: the optax optimiser that moves the search, in units of each parameter's range. The default,
            `optax.sgd(1.0)`, follows the natural gradient.
        precision: the search stops early once every parameter has settled to within this share of its range.
        checkpoint: a folder in which the search is kept as it goes. The same call, with the same budget or a larger
            one, goes on from there.
        seed: the seed of the search and of the runs.
        client: a Dask client, to run on its workers.
        batch_size: the runs in a compiled batch. It does not change the result.
        progress: whether to show a progress bar; by default, in terminals and notebooks.

    Examples:
        >>> model = je.models.si_vital(size=100)
        >>> fit = je.calibrate(model, je.Target("i_num", 20, at=20), {"inf_prob": (0.01, 0.5)}, budget=600)
        >>> runs = je.simulate(model, params=fit.params, steps=20, replicates=8, seed=1)
    """
    seed = checks.whole_number("seed", seed, high=2**63 - 1)
    simulator = ModelSimulator(model, params, seed=seed, client=client, batch_size=batch_size, budget=budget)
    problem = Problem(simulator, targets, parameters, start_date=start_date, steps=steps, step_days=step_days)
    problem.require_free()
    if problem.walks:
        raise ValueError(f"{checks.listing(problem.walks)} wanders, so it has no best value. Use je.posterior.")
    budget = checks.whole_number("budget", budget, low=1, high=MOST_RUNS)
    replicates = checks.whole_number("replicates", replicates, low=1)
    candidates = checks.whole_number("candidates", candidates, low=4)
    if candidates % 2:
        raise ValueError(f"candidates come in antithetic pairs, so give an even number, not {candidates}.")
    if not (isinstance(precision, int | float) and 0 <= precision < 1):
        raise ValueError(f"precision is a share of a parameter's range, from 0 to below 1, not {precision!r}.")
    optimiser = _checked_optimiser(optimiser, problem.simulated)
    size, generation = problem.simulated, candidates * replicates
    search = Search.begin({}, list(problem.priors), size, candidates)
    fresh = fresh_runs(budget) if fresh is None else checks.whole_number("fresh", fresh, low=2)
    polishing = fresh_runs(budget) if size < len(problem.priors) else 0
    kept_back = fresh + polishing
    least = (search.scan + 2) * generation if size else 0
    if budget < kept_back + least:
        raise ValueError(
            f"A budget of {budget:,} runs is too small for generations of {candidates} candidates by {replicates} "
            f"replicates. Give at least {int(1.25 * (least + fresh)) + 16:,}, or fewer replicates."
        )
    if checkpoint is not None:
        shapes = [list(np.shape(leaf)) for leaf in jax.tree.leaves(optimiser.init(np.zeros(size, np.float32)))]
        settings = {"seed": seed, "replicates": replicates, "candidates": candidates, "optimiser": shapes}
        search.identity = problem.identity() | settings | {"optimiser's settings": _digest_of(optimiser, size)}
        search = _resumed(Path(checkpoint).expanduser(), search)

    most = (budget - kept_back) // generation if size else 0
    with progress_bar(budget, show=progress, done=search.generations * generation) as bar:
        with _checkpointing(checkpoint, search):
            saved = time.monotonic()
            while search.generations < most and not search.has_settled(precision):
                _advance(problem, search, replicates, optimiser, seed)
                bar.set_postfix(loss=f"{search.losses[-1].min():.4g}", refresh=False)
                bar.update(generation)
                if checkpoint is not None and time.monotonic() > saved + _SECONDS_BETWEEN_CHECKPOINTS:
                    search.save(checkpoint)
                    saved = time.monotonic()
        position = _polished(problem, search, polishing)
        bar.update(polishing)
        runs = search.generations * generation + kept_back
        return _judged(
            problem, search, position, fresh, runs, settled=not size or search.has_settled(precision), seed=seed
        )


def _checked_optimiser(optimiser: Any, size: int) -> Any:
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


def _digest_of(optimiser: Any, size: int) -> str:
    def update(gradient: jax.Array, centre: jax.Array, loss: jax.Array) -> Any:
        return optimiser.update(gradient, optimiser.init(centre), centre, value=loss)

    return digest(jax.make_jaxpr(update)(np.zeros(size, np.float32), np.zeros(size, np.float32), np.float32(0)))


def _resumed(folder: Path, search: Search) -> Search:
    """The search that a folder holds, which must be this one; or this one as it is, if the folder holds nothing."""
    if not (folder / storage.MANIFEST).exists():
        storage.require_writable(folder, overwrite=False)
        return search
    kind, manifest, tables = storage.read_folder(folder)
    if kind != "search":
        raise ValueError(f"{folder} holds {kind!r}, not the checkpoint of a search. Choose another folder.")
    with storage.reading(folder):
        stored = Search.restored(manifest, tables)
    parts = list(search.identity)
    if release := storage.other_version(folder, manifest, ["jaxepi"]):
        # Traced code differs between releases, and so do its digests.
        parts = [part for part in stored.identity if part not in ("model", "optimiser's settings")]
    elif other := storage.other_version(folder, manifest, ["jax"]):
        raise ValueError(
            f"The checkpoint in {folder} was written with {other}, so its model cannot be compared with this one. "
            "Go on with that version, or choose another folder."
        )
    changed = [part for part in parts if stored.identity.get(part) != search.identity.get(part)]
    if changed:
        raise ValueError(
            f"The checkpoint in {folder} is of a search that differs in its {', '.join(changed)}. "
            "Repeat that call to go on with it, or choose another folder."
        )
    if release:
        messages.warn(
            f"The checkpoint in {folder} was written with {release}. The search goes on, but its model and optimiser "
            "cannot be compared with these: make sure that they are the same."
        )
    stored.identity = search.identity
    return stored


@contextlib.contextmanager
def _checkpointing(path: storage.PathLike | None, search: Search) -> Iterator[None]:
    """Keep the generations that are done, however the block ends."""
    try:
        yield
    finally:
        if path is not None and search.generations:
            search.save(path)


def _advance(problem: Problem, search: Search, replicates: int, optimiser: Any, seed: int) -> None:
    """Run one generation."""
    asked = search.ask(seed, replicates)
    positions = np.full((len(asked), len(problem.priors)), 0.5)
    if search.generations:
        positions[:] = search.positions[-1, search.losses[-1].argmin()]
    positions[:, : problem.simulated] = asked.clip(0, 1)
    # The two candidates of a pair share their random numbers, so that they differ by their parameters and not by luck.
    # Each pair takes new ones, so that the fit does not adapt to a few runs.
    runs = search.losses.shape[1] * replicates
    numbers = np.arange(runs) % (runs if search.generations < search.scan else runs // 2)
    replicate = (SEARCH_RUNS + search.generations * runs + numbers).reshape(len(asked), -1)
    series = problem.run(problem.values(positions[:, None], Prior.at_position), replicate)
    curves = problem.curves(series, replicate.shape[1])
    positions = _profiled(problem, curves, positions)
    expected = problem.expected(curves, problem.values(positions[:, None], Prior.at_position))
    search.tell(asked, positions, expected[:, 0], problem.objective, optimiser, seed)


def _profiled(problem: Problem, curves: Sequence[Curves], positions: np.ndarray) -> np.ndarray:
    """(sets, parameters) positions, with the parameters of observation that suit each set of runs best."""

    def objective(trials: np.ndarray) -> np.ndarray:
        return problem.objective(problem.expected(curves, problem.values(trials, Prior.at_position)), trials)

    return profile(objective, positions, problem.simulated)


def _polished(problem: Problem, search: Search, runs: int) -> np.ndarray:
    """(1, 1, parameters) the final position, with the parameters of observation fitted to the mean of many runs."""
    position = np.full((1, len(problem.priors)), 0.5)
    if search.generations:
        position[0] = search.positions[-1, search.losses[-1].argmin()]
        position[0, : problem.simulated] = search.estimate()
    if problem.simulated < len(problem.priors):
        series = problem.run(problem.values(position[None], Prior.at_position), POLISH_RUNS + np.arange(runs)[None])
        position = _profiled(problem, problem.curves(series, runs), position)
    return position[None]


def _judged(
    problem: Problem, search: Search, position: np.ndarray, fresh: int, runs: int, *, settled: bool, seed: int
) -> Calibration:
    values = problem.values(position, Prior.at_position)
    series = fresh_series(problem, values, fresh, 1)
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
    return Calibration(record, {"targets": assessment.targets, "fitted": assessment.fitted, "trace": trace})
