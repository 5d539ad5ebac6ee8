"""A model, its targets and its free parameters, checked against each other."""

import hashlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxepi import checks, dates
from jaxepi.arrays.kinds import Params
from jaxepi.calibration.observation.comparison import Comparison, Curves, Values
from jaxepi.calibration.observation.data import TargetData
from jaxepi.calibration.observation.grouping import matched
from jaxepi.calibration.observation.targets import Target, data_of
from jaxepi.calibration.priors import LEVELS, START, Prior, Priors, StartDate, start_from
from jaxepi.calibration.unknowns import Simulator, unknowns
from jaxepi.engine.model import Model
from jaxepi.runs.lineage import Walk
from jaxepi.storage import Manifest

# Each part of a search has its own replicate numbers, so its runs are independent of the others' and of `simulate`'s.
SEARCH_RUNS, POLISH_RUNS, FRESH_RUNS = (part * 2**28 for part in (1, 3, 4))
MOST_RUNS = 2**28


class ObservedModel:
    """A model, and the targets by which its runs are observed.

    Attributes:
        fixed: the values of parameters that the targets read and that are not free.
        walks: by parameter that wanders.
        replicates: the runs that are averaged for one set of parameters.
        columns, compared: the names of the runs' series, and of those that targets are compared with.
    """

    def __init__(
        self,
        simulator: Simulator,
        targets: Sequence[TargetData],
        fixed: dict[str, np.ndarray],
        walks: dict[str, Walk],
        steps: int,
        step_days: float,
        replicates: int,
    ) -> None:
        grouped, by = matched(targets, simulator.levels)
        self.simulator, self.fixed, self.walks, simulator.step_days = simulator, fixed, walks, step_days
        self.targets: Sequence[TargetData] = [each.target for each in grouped]
        self.steps, self.step_days, self.replicates = steps, step_days, replicates
        self.comparisons = [Comparison(each, steps, step_days) for each in grouped]
        outputs = [output for target in targets for output in (target.output, target.denominator) if output]
        self.columns, self._run = simulator.prepare(tuple(dict.fromkeys(outputs)), by, steps)
        for comparison in self.comparisons:
            _require_groups(comparison, simulator, self.columns)
        self.compared = sorted({name for each in self.comparisons for name in each.columns(each.target.output)})

    def of_draws(self, values: Values) -> dict[str, np.ndarray]:
        """The fixed values, and some (draws,) values of free parameters as one variant each."""
        return {**self.fixed, **{name: x[:, None] for name, x in values.items()}}

    def axes(self) -> dict[str, Manifest]:
        """By target, how a plot shows it: the `label` of its values, and for a survey the `sizes` of its samples."""
        found: dict[str, Manifest] = {}
        for each in self.targets:
            unit = "" if not each.per else ", as a share" if each.per == 1 else f" per {each.per:,g}"
            lengths, step = (each.rows["last"] - each.rows["first"] + 1).unique(), "day" if each.dated else "step"
            if each.incidence and len(lengths) == 1 and np.isfinite(lengths[0]):
                unit += f" a {step}" if lengths[0] == 1 else f" in {lengths[0]:g} {step}s"
            found[each.name] = {"label": each.output + unit}
            if each.observation == "binomial" and not each.per:
                found[each.name] = {
                    "label": f"{each.output}, share of the sample",
                    "sizes": each.rows["population"].tolist(),
                }
        return found

    def of_model(self, values: Values) -> dict[str, np.ndarray]:
        """Those of some values that a run depends on."""
        return {name: x for name, x in {**self.fixed, **values}.items() if name in self.simulator.read}

    def run(self, values: Values, replicate: np.ndarray) -> Mapping[str, np.ndarray]:
        """The series of runs with (sets, variants) values and (sets, replicates) numbers, set by set."""
        sets, replicates = replicate.shape
        given = {name: x[:, 0] if x.ndim else x for name, x in self.of_model(values).items()}
        return self._run(
            {name: np.broadcast_to(x, sets).repeat(replicates) for name, x in given.items()}, replicate.ravel()
        )

    def checksums(self, series: Mapping[str, np.ndarray], steps: int, columns: Sequence[str] = ()) -> np.ndarray:
        """A checksum of each set of runs, by default in the columns that are compared, to verify a replay."""
        total = sum(
            np.nan_to_num(series[name][:, :steps]) @ (2 + np.cos(np.arange(steps))) for name in columns or self.compared
        )
        return np.reshape(total, (-1, self.replicates)).sum(1)

    def curves(self, series: Mapping[str, np.ndarray], replicates: int) -> list[Curves]:
        """What the loss needs of some runs, each pooled over `replicates` consecutive ones."""
        return [comparison.curves(series, replicates) for comparison in self.comparisons]

    def expected(self, curves: Sequence[Curves], values: Values) -> np.ndarray:
        """(sets, variants, rows) values to expect, for the rows of all targets in turn."""
        parts = [comparison.expected(part, values) for comparison, part in zip(self.comparisons, curves, strict=True)]
        shape = np.broadcast_shapes(*(part.shape[:2] for part in parts))
        return np.concatenate([np.broadcast_to(part, (*shape, part.shape[2])) for part in parts], axis=2)

    def loss(self, expected: np.ndarray, values: Values) -> np.ndarray:
        """(sets, variants) losses over all targets."""
        parts = np.split(expected, np.cumsum([len(each.rows) for each in self.comparisons])[:-1], axis=2)
        losses = [comparison.loss(part, values) for comparison, part in zip(self.comparisons, parts, strict=True)]
        return np.sum(np.broadcast_arrays(*losses), axis=0)


class Problem(ObservedModel):
    """What a search and a posterior both work on.

    Attributes:
        priors: by free parameter. The first `simulated` are the model's; the others only change how a run is observed.
        remade: makes the same problem of a copy of the model, as a Dask worker must.
    """

    remade: Callable[[Model], "Problem"]

    def __init__(
        self,
        simulator: Simulator,
        targets: Target | Sequence[Target],
        parameters: Priors,
        *,
        start_date: StartDate = None,
        steps: int | None = None,
        step_days: float = dates.OWN_STEP,
        replicates: int = 1,
        params: Params | None = None,
    ) -> None:
        self.simulator, self.targets = simulator, listed(targets)
        self.step_days = simulator.step_days if step_days is dates.OWN_STEP else checks.positive("step_days", step_days)
        start = simulator.start if start_date is None else start_from(start_date)
        if start_date is not None and not (START in simulator.read or any(target.dated for target in self.targets)):
            raise ValueError(
                "No target has dates, so start_date= would have no effect. Leave it out, or date the targets."
            )
        self.priors, self.fixed, walks = unknowns(simulator, self.targets, parameters, params or {}, start)
        self.simulated = sum(name in simulator.read for name in self.priors)
        earliest = self.priors[START].low if START in self.priors else float(self.fixed.get(START, np.nan))
        steps = steps_needed(self.targets, earliest, self.step_days, steps, simulator.steps)
        super().__init__(simulator, self.targets, self.fixed, walks, steps, self.step_days, replicates)

    def require_free(self) -> None:
        """Refuse a problem with nothing to fit."""
        if not self.priors:
            raise ValueError("There is nothing to calibrate. Give priors, as in {'inf_prob': (0.01, 0.5)}.")

    def values(self, points: np.ndarray, scale: Callable[[Prior, np.ndarray], np.ndarray]) -> dict[str, np.ndarray]:
        """Parameter values from (..., parameters) points, by `Prior.at_position` or `Prior.at_quantile`."""
        free = {name: scale(prior, points[..., axis]) for axis, (name, prior) in enumerate(self.priors.items())}
        return self.fixed | free

    def drawn(self, quantiles: np.ndarray) -> dict[str, np.ndarray]:
        """The values of the free parameters at (draws, parameters) quantiles of their priors."""
        return {name: prior.at_quantile(quantiles[:, axis]) for axis, (name, prior) in enumerate(self.priors.items())}

    def objective(self, expected: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """What the search minimises, at (sets, variants, parameters) positions: the loss and the priors' penalties."""
        values = self.values(positions, Prior.at_position)
        penalty = sum(prior.penalty(values[name]) for name, prior in self.priors.items())
        return np.broadcast_to(self.loss(expected, values) + penalty, positions.shape[:2])

    def description(self, seed: int) -> dict[str, Any]:
        """What a result records of the problem, as JSON data."""
        return {
            "model": self.simulator.name,
            "steps": self.steps,
            "seed": seed,
            "params": {name: self.simulator.parameters[name].tolist() for name in self.simulator.given},
            "parameters": {
                name: {
                    "prior": str(prior) + " at step 1, then wandering" * (name in self.walks),
                    "log": prior.logarithmic,
                    "of_model": name in self.simulator.read - {START},
                    "quantiles": prior.at_quantile(LEVELS).tolist(),
                }
                for name, prior in self.priors.items()
            },
            "per": {target.name: target.per for target in self.targets},
            "axes": self.axes(),
        }

    def table(self, values: Values) -> pd.DataFrame:
        """One column for each free parameter."""
        return pd.DataFrame({name: np.ravel(values[name]) for name in self.priors})

    def identity(self) -> dict[str, str]:
        """A hash of each part of the problem, to tell which differ from those of a checkpoint or a posterior."""
        targets, losses, shares = [], [], np.linspace(0.01, 0.99, 25)
        for target in self.targets:
            observed = target.rows["value"].to_numpy(copy=True)
            # A loss function is identified by its values at fixed inputs, since all lambdas have the same name.
            loss = target.loss and f"{target.loss(observed, observed * np.linspace(0.5, 0.9, len(observed))):.9g}"
            factors = np.exp(np.linspace(-3, 3, 12)[:, None] + np.cos(np.outer(range(12), range(len(observed)))))
            losses.append(target.loss and [f"{target.loss(observed, (observed + 1) * x):.9g}" for x in factors])
            if target.density:
                shape = [np.full((), 0.3 + 0.1 * at) for at in range(len(target.density.reads))]
                losses.append(
                    [f"{x:.9g}" for x in target.density.loss(observed, (observed + 1) * factors, *shape).flat]
                )
            reading: tuple[object, ...] = (target.output, target.by, target.incidence, target.per, target.denominator)
            reading += () if target.lags is None else (target.lags.tolist(),)
            reading += target.bands or ()
            targets.append((reading, target.observation, loss, target.rows.to_numpy().astype(str).tolist()))
        parts = {
            "model": self.simulator.digest(),
            "targets": targets,
            "parameters": [(name, str(prior), prior.low, prior.high) for name, prior in self.priors.items()]
            + [*self.walks.items()],
            "fixed values": [(name, x.tolist()) for name, x in {**self.simulator.parameters, **self.fixed}.items()],
            "losses": losses,
            "priors": [[f"{x:.9g}" for x in prior.at_quantile(shares)] for prior in self.priors.values()],
            "steps": (self.steps, self.step_days),
        }
        hashed = {name: hashlib.sha256(repr(part).encode()).hexdigest() for name, part in parts.items()}
        return hashed | {"replicates": str(self.replicates), "step_days": str(float(self.step_days))}


def steps_needed(
    targets: Sequence[TargetData], earliest: float, step_days: float, given: int | None, usual: int | None
) -> int:
    """The length of a run: as given, or enough to reach the last observation from the `earliest` start."""
    needed, open_ended = 1, False
    for target in targets:
        first, last = target.rows["first"], target.rows["last"]
        if last.isna().all():
            open_ended = True
            continue
        if target.dated and last.min() + 1 <= earliest:
            raise ValueError(
                f"Target {target.name!r} has a value for {target.rows['date'].min():%Y-%m-%d}, before the run "
                f"can start ({dates.from_days(earliest):%Y-%m-%d}). Start earlier, or drop the early values."
            )
        if not target.dated and first.min() < 1:
            raise ValueError(f"Target {target.name!r} has a period that begins before step 1.")
        needed = max(needed, int(target.last_steps(earliest, step_days).max()))
    if given is None and open_ended:
        given = usual
        if given is None:
            raise ValueError("A target with no time covers the whole run, so give steps=.")
    steps = needed if given is None else checks.whole_number("steps", given, low=1)
    if steps < needed:
        raise ValueError(f"The targets reach step {needed:,}, but a run has {steps:,}. Give steps={needed}.")
    return steps


def listed(targets: Target | Sequence[Target]) -> list[TargetData]:
    """One target or several, checked."""
    given = list(targets) if isinstance(targets, list | tuple) else [targets]
    found = [data_of(target) for target in given if isinstance(target, Target)]
    if not given or len(found) < len(given):
        raise TypeError("targets must be a Target or a list of them, as in [je.Target('i_num', 40, at=100)].")
    names = [target.name for target in found]
    for name in names:
        if names.count(name) > 1:
            raise ValueError(f"Two targets are called {name!r}. Tell them apart with name=.")
    return found


def _require_groups(comparison: Comparison, simulator: Simulator, columns: Sequence[str]) -> None:
    target = comparison.target
    for output in filter(None, (target.output, target.denominator)):
        if not set(needed := comparison.columns(output)) <= set(columns):
            raise ValueError(f"Output {output!r} cannot be split by {target.by!r}: only counts and means can.")
        if len(needed) > len(comparison.groups) and not simulator.adds_up(output):
            raise ValueError(
                f"Target {target.name!r} has groups that take in several bands of {target.by!r}, and {output!r} is a "
                "mean, which does not add up. Use the same bands in the model and in all targets."
            )
