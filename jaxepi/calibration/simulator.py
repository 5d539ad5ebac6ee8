"""A model as calibration runs it: many parameter sets in one batch, with only the outputs that targets read."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxepi import dates
from jaxepi.calibration.observation.grouping import Levels, Splits
from jaxepi.calibration.priors import START
from jaxepi.calibration.problem import Run
from jaxepi.engine.model import Model, blueprint_of
from jaxepi.engine.request import Request, levels_of
from jaxepi.runs.devices import local_layout
from jaxepi.runs.dispatch import run_jobs
from jaxepi.runs.jobs import Jobs
from jaxepi.runs.runner import Runner


class ModelSimulator:
    """The `Simulator` of a model, with `params` in place of its own values. `unsplit` is as in `Request`."""

    def __init__(
        self,
        model: Model,
        params: Mapping[str, Any] | None,
        *,
        seed: int,
        client: Any,
        batch_size: int | None,
        budget: Any = 0,
        unsplit: bool = False,
    ) -> None:
        if not isinstance(model, Model):
            raise TypeError(f"The first argument must be a Model, such as je.models.rsv(), not {model!r}.")
        self._blueprint, self._budget = blueprint_of(model), budget
        self.name: str = model.name
        self.steps: int | None = model.steps
        values = {**model.parameters, **(params := dict({} if params is None else params))}
        self.parameters: Mapping[str, np.ndarray] = {
            name: self._blueprint.checked(name, x) for name, x in values.items()
        }
        self.given = tuple(params)
        self.changeable = frozenset(self._blueprint.survey.usage.params)
        self.read = self._blueprint.survey.read | ({START} if self._blueprint.dated else set())
        self.start, self.step_days, self._unsplit = self._blueprint.start, self._blueprint.step_days, unsplit
        self._model, self.seed, self._client, self.batch_size = model, seed, client, batch_size

    def limits(self, name: str) -> tuple[float, float]:
        return self._blueprint.ranges[name]

    def digest(self) -> str:
        return self._blueprint.digest

    def levels(self, attribute: str) -> Levels:
        return levels_of(self._blueprint.definition, attribute)

    def adds_up(self, output: str) -> bool:
        return output in self._blueprint.survey.flows or self._blueprint.survey.outputs[output].kind != "f"

    def prepare(self, outputs: tuple[str, ...], by: Splits, steps: int) -> tuple[Sequence[str], Run]:
        bands = tuple((name, bounds) for name, bounds in by.items() if bounds)
        request = Request(1, steps, outputs=outputs, by=tuple(by), bands=bands, unsplit=self._unsplit)
        runner = self.runner = Runner(self._model, request)
        self.flows = [x.name for x in runner.series.columns if x.output in self._blueprint.survey.flows]
        width = self.batch_size

        def run(params: Mapping[str, np.ndarray], replicate: np.ndarray) -> Mapping[str, np.ndarray]:
            nonlocal width
            if width is None and self._client is None:
                width = local_layout(runner, len(replicate), None).width
            # A call with few runs would be given a narrower batch, and so be compiled again.
            rows = np.resize(np.arange(len(replicate)), max(len(replicate), width or 0))
            jobs = self.jobs({name: values[rows] for name, values in params.items()}, replicate[rows])
            batch = run_jobs(runner, jobs, client=self._client, batch_size=width, planned=int(self._budget))
            return {name: values[: len(replicate)] for name, values in batch.series.items()}

        return runner.outputs, run

    def jobs(self, params: Mapping[str, np.ndarray], replicate: np.ndarray) -> Jobs:
        """Jobs of one period. Some parameters have the values in `params`: one for each run, or one for all."""
        runs = len(replicate)
        given = {name: np.broadcast_to(values, runs)[:, None] for name, values in params.items()}
        if START in given:
            given[dates.CLOCK] = dates.Calendar(given.pop(START)[:, 0], self.step_days).clocks(np.arange(runs)[:, None])
        own = {name: np.broadcast_to(value, (runs, 1, *value.shape)) for name, value in self.parameters.items()}
        return Jobs(self.seed, replicate, np.ones((runs, 1), int), own | given)
