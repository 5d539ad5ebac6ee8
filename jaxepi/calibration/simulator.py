"""A model as calibration runs it: many parameter sets in one batch, with only the outputs that targets read."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxepi import checks, dates
from jaxepi.arrays.kinds import Params
from jaxepi.calibration.observation.grouping import Levels, Splits
from jaxepi.calibration.observation.targets import Target
from jaxepi.calibration.priors import START, Priors
from jaxepi.calibration.problem import Problem
from jaxepi.calibration.unknowns import Run
from jaxepi.engine.engine import identity
from jaxepi.engine.model import Model, blueprint_of
from jaxepi.engine.request import Request, levels_of
from jaxepi.runs import swarm
from jaxepi.runs.cluster import Client
from jaxepi.runs.devices import local_layout
from jaxepi.runs.dispatch import run_jobs
from jaxepi.runs.jobs import Jobs, Leg
from jaxepi.runs.runner import Runner
from jaxepi.runs.worlds import Worlds


class ModelSimulator:
    """The `Simulator` of a model, with `params` in place of its own values.

    Args:
        seed: of its runs' random streams.
        budget: about how many runs it will make.
        together: for a posterior, about how many at a time. It then keeps every output that is not split by group.
    """

    def __init__(
        self,
        model: Model,
        params: Params,
        *,
        seed: int,
        client: "Client | None" = None,
        batch_size: int | None = None,
        budget: int = 0,
        together: int = 0,
    ) -> None:
        self._blueprint, self._budget, self._together = blueprint_of(model), budget, together
        self.name: str = model.name
        self.steps: int | None = model.steps
        values = {**model.parameters, **params}
        self.parameters: Mapping[str, np.ndarray] = {
            name: self._blueprint.checked(name, x) for name, x in values.items()
        }
        self.given = tuple(params)
        self.changeable = frozenset(self._blueprint.trace.usage.parameters.read)
        self.read = self._blueprint.trace.read | ({START} if self._blueprint.dated else set())
        self.start, self.step_days = self._blueprint.start, self._blueprint.step_days
        self.defaults: Mapping[str, np.ndarray] = self._blueprint.defaults
        self._model, self.seed, self.client = model, seed, client
        self._batch_size = self._width = (
            None if batch_size is None else checks.whole_number("batch_size", batch_size, 1)
        )

    def limits(self, name: str) -> tuple[float, float]:
        return self._blueprint.ranges[name]

    def digest(self) -> str:
        return identity(self._blueprint)

    def levels(self, attribute: str) -> Levels:
        return levels_of(self._blueprint.definition, attribute)

    def adds_up(self, output: str) -> bool:
        return output in self._blueprint.trace.flows or self._blueprint.trace.outputs[output].kind != "f"

    def prepare(self, outputs: tuple[str, ...], by: Splits, steps: int) -> tuple[Sequence[str], Run]:
        bands = tuple((name, bounds) for name, bounds in by.items() if bounds)
        request = Request(1, steps, outputs=outputs, by=tuple(by), bands=bands, unsplit=bool(self._together))
        runner = self.runner = Runner(self._model, request)
        self.flows = [x.name for x in runner.series.columns if x.output in self._blueprint.trace.flows]
        self.stocks = [x.name for x in runner.series.columns if x.attribute is None and x.name not in self.flows]
        return runner.outputs, self._run

    def expect_stops(self, stops: int) -> None:
        self._width = self._batch_size or swarm.batch_width(self.runner, self._together, self._budget * stops)

    def most_runs(self) -> int:
        return max(swarm.most_runs(self.runner), 1)

    def advance(
        self, params: Mapping[str, np.ndarray], replicate: np.ndarray, leg: Leg
    ) -> tuple[Worlds, dict[str, np.ndarray]]:
        """Make a leg of some runs on this machine. Gives their worlds, and their (runs, steps) outputs."""
        assert self._width is not None
        jobs = self._jobs(params, replicate, self._width)
        worlds, series = swarm.advance(
            self.runner, jobs, leg._replace(parents=np.resize(leg.parents, len(jobs))), self._width
        )
        return worlds, {name: values[: len(replicate)] for name, values in series.items()}

    def _run(self, params: Mapping[str, np.ndarray], replicate: np.ndarray) -> Mapping[str, np.ndarray]:
        if self.client is None:
            self._width = self._width or local_layout(self.runner, len(replicate), None).width
        width = self._width if self.client is None else self._batch_size
        jobs = self._jobs(params, replicate, width or 0)
        batch = run_jobs(self.runner, jobs, client=self.client, batch_size=width, planned=self._budget)
        return {name: values[: len(replicate)] for name, values in batch.series.items()}

    def _jobs(self, params: Mapping[str, np.ndarray], replicate: np.ndarray, least: int) -> Jobs:
        """Jobs of one period. Some parameters have the values in `params`: one for each run, or one for all.

        Fewer than `least` are repeated, since they would be given a narrower batch, and so be compiled again.
        """
        if len(replicate) < least:
            params, replicate = {name: np.resize(x, least) for name, x in params.items()}, np.resize(replicate, least)
        runs = len(replicate)
        given = {name: np.broadcast_to(values, runs)[:, None] for name, values in params.items()}
        if START in given:
            given[dates.CLOCK] = dates.Calendar(given.pop(START)[:, 0], self.step_days).clocks(np.arange(runs)[:, None])
        own = {name: np.broadcast_to(value, (runs, 1, *value.shape)) for name, value in self.parameters.items()}
        return Jobs(self.seed, replicate, np.ones((runs, 1), int), own | given)


def problem_of(
    model: Model,
    targets: Target | Sequence[Target],
    priors: Priors,
    params: Params | None,
    running: Mapping[str, Any],
    **options: Any,
) -> Problem:
    """The problem of a public call. `running` has the options of its `ModelSimulator`, and `options` its own."""
    if not isinstance(params := {} if params is None else params, Mapping | pd.Series):
        raise TypeError(f"params must map names to values, as in {{'rec_rate': 0.2}}, not {params!r}.")
    params = dict(params)
    simulator = simulator_of(
        model, {name: x for name, x in params.items() if name in getattr(model, "parameters", ())}, **running
    )
    others = {name: x for name, x in params.items() if name not in simulator.parameters}
    problem = Problem(simulator, targets, priors, params=others, **options)
    if running.get("together"):
        simulator.expect_stops(max(target.rows["last"].nunique() for target in problem.targets))
    alone = {**running, "client": None}
    problem.remade = functools.partial(
        problem_of, targets=targets, priors=priors, params=params, running=alone, **options
    )
    return problem


def simulator_of(model: Model, params: Params, **options: Any) -> ModelSimulator:
    """The simulator of what a user gave as a model."""
    if not isinstance(model, Model):
        raise TypeError(f"The first argument must be a Model, such as je.models.rsv(), not {model!r}.")
    return ModelSimulator(model, params, **options)
