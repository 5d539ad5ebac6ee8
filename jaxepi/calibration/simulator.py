"""A model as calibration runs it: many parameter sets in one batch, with only the outputs that targets read."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxepi.calibration.problem import Run
from jaxepi.engine.model import Model, blueprint_of
from jaxepi.engine.request import Request
from jaxepi.runs.devices import local_layout
from jaxepi.runs.dispatch import run_jobs
from jaxepi.runs.jobs import Jobs
from jaxepi.runs.runner import Runner


class ModelSimulator:
    """The `Simulator` of a model, with `params` in place of its own values."""

    def __init__(
        self,
        model: Model,
        params: Mapping[str, Any] | None,
        *,
        seed: int,
        client: Any,
        batch_size: int | None,
        budget: Any = 0,
    ) -> None:
        if not isinstance(model, Model):
            raise TypeError(f"The first argument must be a Model, such as je.models.rsv(), not {model!r}.")
        self._blueprint, self._budget = blueprint_of(model), budget
        self.name: str = model.name
        self.steps: int | None = model.steps
        values = {**model.parameters, **(params or {})}
        self.parameters: Mapping[str, np.ndarray] = {
            name: self._blueprint.checked(name, x) for name, x in values.items()
        }
        self.given = tuple(params or ())
        self.read = self._blueprint.survey.read
        self._model, self._seed, self._client, self._batch_size = model, seed, client, batch_size

    def limits(self, name: str) -> tuple[float, float]:
        return self._blueprint.ranges[name]

    def digest(self) -> str:
        return self._blueprint.digest

    def prepare(self, outputs: tuple[str, ...], by: tuple[str, ...], steps: int) -> tuple[Sequence[str], Run]:
        runner = Runner(self._model, Request(1, steps, outputs=outputs, by=by))
        width = self._batch_size

        def run(params: Mapping[str, np.ndarray], replicate: np.ndarray) -> Mapping[str, np.ndarray]:
            nonlocal width
            if width is None and self._client is None:
                width = local_layout(runner, len(replicate), None).width
            # A call with few runs would be given a narrower batch, and so be compiled again.
            rows = np.resize(np.arange(len(replicate)), max(len(replicate), width or 0))
            jobs = Jobs(self._seed, replicate[rows], np.ones((len(rows), 1), int), self._periods(params, rows))
            batch = run_jobs(runner, jobs, client=self._client, batch_size=width, planned=int(self._budget))
            return {name: values[: len(replicate)] for name, values in batch.series.items()}

        return runner.outputs, run

    def _periods(self, params: Mapping[str, np.ndarray], rows: np.ndarray) -> dict[str, np.ndarray]:
        """Every parameter of the model, as (runs, 1 period, *its shape)."""
        return {
            name: params[name][rows, None] if name in params else np.broadcast_to(value, (len(rows), 1, *value.shape))
            for name, value in self.parameters.items()
        }
