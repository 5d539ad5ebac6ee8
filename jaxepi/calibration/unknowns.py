"""What calibration needs of a model, and which of its parameters and its targets' are free, fixed or wandering."""

import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import Protocol

import numpy as np

from jaxepi import checks
from jaxepi.arrays.kinds import Params
from jaxepi.calibration.observation.data import TargetData
from jaxepi.calibration.observation.grouping import Levels, Splits
from jaxepi.calibration.priors import START, GivenPrior, Prior, Priors, Wander, prior_from
from jaxepi.runs.lineage import Walk

Run = Callable[[Mapping[str, np.ndarray], np.ndarray], Mapping[str, np.ndarray]]
"""From (runs,) values of some parameters and (runs,) replicate numbers to (runs, steps) series by name."""


class Simulator(Protocol):
    """All that calibration needs of a model."""

    name: str
    steps: int | None
    parameters: Mapping[str, np.ndarray]
    """The value of each parameter where it is not calibrated."""
    defaults: Mapping[str, np.ndarray]
    """The model's own values."""
    seed: int
    """That of the runs' random streams."""
    given: tuple[str, ...]
    """The parameters whose values the user has fixed."""
    read: frozenset[str]
    """The parameters that a run depends on, with `START` if a process uses dates."""
    changeable: frozenset[str]
    """Those of them that are read after step 1."""
    start: float | None
    step_days: float
    """The model's own, until a problem sets another."""

    def limits(self, name: str) -> tuple[float, float]:
        """The least and greatest values that a parameter may take."""

    def digest(self) -> str:
        """Text that changes when the model does."""

    def expect_stops(self, stops: int) -> None:
        """Choose the width of its batches, for runs that will each stop about this often."""

    def most_runs(self) -> int:
        """How many runs a filter can hold in memory; 0 if they cannot be stopped and copied."""

    def levels(self, attribute: str) -> Levels:
        """The groups into which an attribute can split outputs."""

    def adds_up(self, output: str) -> bool:
        """Whether an output of some groups together is the sum of theirs, as a count is and a mean is not."""

    def prepare(self, outputs: tuple[str, ...], by: Splits, steps: int) -> tuple[Sequence[str], Run]:
        """The names of the series that runs with these outputs give, and the function that makes such runs."""


def unknowns(
    simulator: Simulator,
    targets: Sequence[TargetData],
    given: Priors,
    params: Params,
    start: float | Prior | None,
) -> tuple[dict[str, Prior], dict[str, np.ndarray], dict[str, Walk]]:
    """The priors, with the model's parameters first; the fixed values that the targets read; and the walks.

    `params` has fixed values for names that the model lacks.
    """
    if not isinstance(given, Mapping):
        raise TypeError("priors must map names to bounds or priors, as in {'inf_prob': (0.01, 0.5)}.")
    read = {name: setting for target in targets for name, setting in target.parameters.items()}
    read |= {each.sd: "sd" for each in given.values() if isinstance(each, Wander) and isinstance(each.sd, str)}
    priors, fixed, walks = {}, {}, {}
    for name in sorted(given, key=lambda name: name not in simulator.read):
        if name in (START, "start") and name not in simulator.parameters:
            raise ValueError("To calibrate the start date, give start_date=(earliest, latest).")
        checks.require_known("parameter", name, {**simulator.parameters, **read})
        if name in (START, "weight", "generation", "loss"):
            raise ValueError(f"{name!r} is a column of a calibration's tables. Give the parameter another name.")
        if name not in simulator.read and name not in read:
            raise ValueError(f"No process, output or target reads {name!r}, so it cannot be calibrated.")
        if name in simulator.given or name in params:
            raise ValueError(f"{name!r} is both calibrated (in priors) and fixed (in params). Keep one.")
        each = given[name]
        priors[name] = _prior(simulator, name, each.start if isinstance(each, Wander) else each, read.get(name))
        if isinstance(each, Wander):
            if name in read or name not in simulator.changeable:
                raise ValueError(
                    f"{name!r} cannot wander: that takes a parameter which the model's processes read, and no target. "
                    "For a share that is reported, record a flow that the parameter multiplies."
                )
            walks[name] = Walk(each.sd, each.every, *map(float, priors[name].support()))
    for name, value in params.items():
        checks.require_known("parameter", name, {**simulator.parameters, **read})
        least, positive = _least(read[name])
        if not (isinstance(value, numbers.Real) and least <= float(value) < math.inf) or (positive and not value):
            raise ValueError(f"{name!r} is a target's {read[name]}, which cannot be {value!r}.")
    for name in read.keys() - priors.keys():
        known = np.asarray(params[name]) if name in params else simulator.parameters.get(name)
        if known is None or known.ndim:
            raise ValueError(
                f"A target's {read[name]} is {name!r}, so give its bounds in priors, or a number in params."
            )
        fixed[name] = known.astype(float)

    dated = [target.name for target in targets if target.dated]
    if dated and start is None:
        raise ValueError(
            f"Target {dated[0]!r} has dates, so give start_date= the date of step 1, or (earliest, latest) to fit it."
        )
    if start is None and START in simulator.read:
        raise ValueError(f"A process of {simulator.name!r} uses dates, so give start_date=.")
    if isinstance(start, Prior):
        priors[START] = start
    elif start is not None:
        fixed[START] = np.asarray(start)
    return (
        dict(sorted(priors.items(), key=lambda item: item[0] not in simulator.read)),
        dict(sorted(fixed.items())),
        walks,
    )


def _prior(simulator: Simulator, name: str, given: GivenPrior, setting: str | None) -> Prior:
    default = simulator.parameters.get(name)
    if default is not None and (default.ndim or default.dtype.kind != "f"):
        raise ValueError(
            f"Only single numbers can be calibrated, and {name!r} is {'an array' if default.ndim else 'a switch'}. "
            "Give the model a number that scales or sets it, and calibrate that."
        )
    prior = prior_from(name, given)
    floor, positive = _least(setting)
    least, most = (floor, math.inf) if default is None else simulator.limits(name)
    low, high = prior.support()
    if low < least or high > most:
        raise ValueError(
            f"{name!r} must stay from {least:g} to {most:g}, but {prior} runs from {low:g} to {high:g}. "
            "Narrow the bounds, or truncate the prior."
        )
    if positive and prior.low <= 0:
        raise ValueError(f"{name!r} is a target's {setting}, so its lower bound must be above 0.")
    return prior


def _least(setting: str | None) -> tuple[float, bool]:
    """The least value of a parameter that stands for a setting, and whether it must be above that."""
    least = -math.inf if setting == "argument of log_density" else 0
    return least, setting in ("sd", "dispersion", "delay_sd", "mean delay")
