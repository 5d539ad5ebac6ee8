"""Going on from an earlier posterior, or from the checkpoint of one."""

from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxepi import checks, messages, storage
from jaxepi.calibration.fits.results import Posterior, sampled
from jaxepi.calibration.fits.summaries import conditions_of
from jaxepi.calibration.problem import Problem
from jaxepi.calibration.samplers.filtering import Filter
from jaxepi.calibration.samplers.importance import resample
from jaxepi.calibration.samplers.sample import Sample

_OF_DATA = ("model", "targets", "losses", "steps")


class Earlier(NamedTuple):
    """An earlier sample, with its count of runs and its trace, and whether its data and model are the present ones."""

    sample: Sample
    runs: int
    trace: list[tuple[Any, ...]]
    same_data: bool
    same_model: bool = True


def earlier_of(start: Posterior, problem: Problem) -> Earlier:
    """A posterior to go on from, which must have the problem's priors."""
    sample, record = sampled(start)
    differing = _differing(record["conditions"], problem, sample)
    if refused := [part for part in differing if part not in _OF_DATA]:
        raise ValueError(
            f"start is a posterior that differs in its {checks.listing(refused)}, and only the data may change. "
            "To look near it with other priors, give it as near=."
        )
    trace = start.trace
    rows = list(trace.itertuples(index=False, name=None)) if "method" in trace else []
    rows = rows or [(1, "filter", start.runs, 1.0, sample.effective)]
    return Earlier(sample, start.runs, rows, not differing, "model" not in differing)


def moved_on(
    filtering: Filter, earlier: Earlier, count: int, rng: np.random.Generator, **options: Any
) -> Sample | None:
    """`count` of the earlier runs, continued through the filter's data; None if they cannot be reproduced."""
    sample = earlier.sample if earlier.same_model else replace(earlier.sample, worlds=None)
    if sample.time > filtering.problem.steps:
        raise ValueError(f"start has run to step {sample.time:,}, which is past these data. Give newer data, or near=.")
    if len(sample) != count or sample.worlds is None:
        sample = sample.of(resample(rng, sample.weight, count))
    if set(sample.series) != set(filtering.problem.columns):
        sample = replace(sample, worlds=None)
    if filtering.repeats(sample := filtering.with_runs(sample)):
        return filtering.filtered(sample, **options)
    messages.say("the earlier runs came from another model, target or version, so the filter starts from step 1.")
    return None


def write_checkpoint(folder: Path, problem: Problem, seed: int, done: Earlier) -> None:
    """Save the draws so far, replacing the previous checkpoint."""
    manifest = {"conditions": conditions_of(problem, done.sample), "seed": seed, "runs": done.runs}
    trace = pd.DataFrame(done.trace).add_prefix("column_")
    storage.write_folder(folder, "sampling", manifest, done.sample.stored() | {"trace": trace}, overwrite=True)


def read_checkpoint(folder: Path, problem: Problem, seed: int) -> Earlier | None:
    """What a folder holds, which must be of this problem; None if it holds nothing."""
    if not (folder / storage.MANIFEST).exists():
        storage.require_writable(folder, overwrite=False)
        return None
    kind, manifest, tables = storage.read_folder(folder)
    if kind != "sampling":
        raise ValueError(f"{folder} holds {kind!r}, not the checkpoint of a posterior. Choose another folder.")
    with storage.reading(folder):
        sample = Sample.restored(tables, problem.steps, manifest["conditions"]["temperature"])
        differing = _differing(manifest["conditions"], problem, sample) + ["seed"] * (manifest["seed"] != seed)
        trace = list(tables["trace"].itertuples(index=False, name=None))
    if other := storage.other_version(folder, manifest):
        # Another version cannot reproduce the runs or compare the model's digest, but the draws make a good proposal.
        messages.say(f"the checkpoint in {folder} was written with {other}, so sampling starts again near its draws.")
        differing, sample = [part for part in differing if part != "model"], replace(sample, temperature=np.inf)
    if differing:
        raise ValueError(
            f"The checkpoint in {folder} is of a posterior that differs in its {', '.join(differing)}. "
            "Repeat that call to go on with it, or choose another folder."
        )
    return Earlier(sample, 0, [], False) if other else Earlier(sample, manifest["runs"], trace, True)


def _differing(conditions: Any, problem: Problem, sample: Sample) -> list[str]:
    now = conditions_of(problem, sample)
    differing = [part for part, code in now["identity"].items() if conditions["identity"].get(part) != code]
    return differing + ["step_days"] * (conditions["step_days"] != now["step_days"])
