"""Arguments that the public calls share."""

from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from jaxepi import checks, storage
from jaxepi.calibration.driver import Identity, Saving, differences
from jaxepi.calibration.fits.posterior import Posterior, sampled
from jaxepi.calibration.priors import Priors
from jaxepi.calibration.problem import Problem
from jaxepi.calibration.samplers.sample import Sample

_Value = TypeVar("_Value")
_OF_DATA = ("model", "targets", "losses", "steps")


def either(name: str, value: _Value | None, old_name: str, old_value: _Value | None) -> _Value | None:
    """An argument that has two spellings."""
    if value is not None and old_value is not None:
        raise TypeError(f"{old_name} is an older name for {name}. Give one of them.")
    return old_value if value is None else value


def priors_from(priors: Priors | None, parameters: Priors | None) -> Priors:
    """The priors, by either name."""
    return {} if (given := either("priors", priors, "parameters", parameters)) is None else given


def saving(
    out: storage.PathLike | None, checkpoint: storage.PathLike | None, identity: Callable[[], Identity]
) -> Saving | None:
    """Where a call keeps its state, by either name."""
    if (folder := either("out", out, "checkpoint", checkpoint)) is None:
        return None
    if isinstance(folder, bool):
        raise TypeError(f"out is the folder in which to keep the work, such as out='fit', not {folder!r}.")
    return Saving(Path(folder).expanduser(), identity())


def seeds_of(seed: int, start: Posterior | None) -> tuple[int, ...]:
    """The seed of a call, after that of the posterior which it goes on from."""
    seed = checks.seed(seed)
    return (seed,) if start is None else (sampled(start)[1]["seed"], seed)


def changes_since(start: Posterior, problem: Problem) -> tuple[Sample, list[str]]:
    """The sample of a posterior to go on from, and the parts of the problem that have changed, which must be data."""
    sample, record = sampled(start)
    earlier = record["conditions"]["identity"] | {"step_days": str(float(record["conditions"]["step_days"]))}
    changed = differences(earlier, problem.identity())
    if refused := [part for part in changed if part not in _OF_DATA]:
        raise ValueError(
            f"start is a posterior that differs in its {checks.listing(refused)}, and only the data may change. "
            "To look near it with other priors, give it as near=."
        )
    return sample, changed


def checked_columns(start: Posterior, problem: Problem) -> list[str]:
    """The columns that an earlier posterior's checksums are of. New targets may compare others."""
    return sampled(start)[1]["conditions"].get("compared", problem.compared)
