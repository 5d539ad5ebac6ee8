"""One `jaxepi run`: a model, the user's settings, and the runs and diagnostics that its report asks for."""

import contextlib
import sys
import tempfile
from collections.abc import Sequence
from concurrent.futures import Future
from pathlib import Path
from typing import Any

import numpy as np

import jaxepi as je
from jaxepi import checks, machine, plotting
from jaxepi.arrays.kinds import Params
from jaxepi.engine.model import blueprint_of
from jaxepi.network.diagnostics.diagnose import Diagnostics, statistics_of
from jaxepi.reports.report import Report, counted
from jaxepi.version import __version__

_MOST_BYTES_HELD = 2**28
_DERIVED_OUTPUTS = 16
"""An allowance for the series that a report derives or monitors, besides the model's own."""
_BYTES_AN_INFECTION = 64
_PEOPLE_DIAGNOSED = 40_000
"""Over all replicates. A larger network varies less, so fewer of them give the same precision."""


class Study(contextlib.ExitStack):
    """Checks the settings against the model. Its results can be read until the `with` block ends.

    Attributes:
        scenarios: the names of those to run, in order.
        counts: by disease, the outputs that count its states.
        flows, open: the model's outputs that count events, and whether its people come and go.
        report: where the tables and figures go.
    """

    def __init__(
        self,
        model: je.Model,
        out: Path,
        *,
        replicates: int,
        steps: int | None,
        seed: int,
        scenarios: Sequence[str],
        params: Params,
    ) -> None:
        super().__init__()
        steps = steps or model.steps
        if steps is None:
            raise ValueError("This model has no number of steps of its own. Give --steps.")
        self._own = {str(name): changes for name, changes in model.scenarios.items()} or {"default": {}}
        for name in scenarios:
            checks.require_known("scenario", name, self._own)
        blueprint = blueprint_of(model)
        for name, value in params.items():
            blueprint.checked(name, value)
        counted_states = blueprint.definition.counts.items()
        self.counts = {x: [name for name, (of, _) in counted_states if of == x] for x in blueprint.definition.diseases}
        self.flows, self.open = blueprint.trace.flows, blueprint.trace.open
        self.model, self.replicates, self.steps, self.seed, self.params = model, replicates, steps, seed, dict(params)
        self.scenarios = tuple(dict.fromkeys(scenarios or self._own))
        self.report = Report(out)
        self._out = out
        self._beside = machine.threads(1)
        self.callback(self._beside.shutdown, wait=False, cancel_futures=True)
        self.report.say(*self._heading())

    @property
    def scale(self) -> str:
        """How much was run, for the foot of a figure."""
        return f"{counted(self.replicates, 'replicate')} of {self.model.population.size:,} people"

    def diagnose(self, layer: str, time: str, **options: Any) -> Future[Diagnostics]:
        """Start a layer's diagnostics and figure, in a thread beside `simulate`. `time` is the word for a step."""
        replicates = int(np.clip(_PEOPLE_DIAGNOSED // self.model.population.size, 10, 100))
        options = {"replicates": replicates, "steps": self.model.steps, "seed": self.seed} | options

        def diagnosed() -> Diagnostics:
            found = je.diagnose(self.model.layers[layer], **options)
            file, name, scale = self.words_for(found, layer, time)
            figure = found.plot()
            for ax in figure.axes:
                ax.set_xlabel(time)
            note = f"Means of {scale}, with no epidemic; bands hold the middle {plotting.COVERAGE:.0%} of replicates."
            self.report.figure(file, figure, f"The {name} against its targets", note)
            return found

        return self._beside.submit(diagnosed)

    def words_for(self, found: Diagnostics, layer: str, time: str) -> tuple[str, str, str]:
        """The name of the files of a layer's diagnostics, what to call the layer, and how much was run."""
        replicates, steps = statistics_of(found).shape[:2]
        return (
            "diagnostics" if len(self.model.layers) == 1 else f"diagnostics_{layer}",
            "network" if layer == "network" else f"{layer} layer",
            f"{counted(replicates, 'replicate')} of {counted(steps, time)}",
        )

    def simulate(self, **options: Any) -> je.Results:
        """Run the scenarios. Results too large to hold go to a scratch folder, and are read back a piece at a time."""
        runs = self.replicates * len(self.scenarios)
        each = 4 * self.steps * (len(self.model.outputs) + _DERIVED_OUTPUTS)
        each += _BYTES_AN_INFECTION * self.model.population.size * ("histories" in options)
        if runs * each > min(_MOST_BYTES_HELD, machine.free_memory() // 4):
            # Beside the report, because the system's temporary folder is often held in memory.
            options["out"] = Path(self.enter_context(tempfile.TemporaryDirectory(dir=self._out, prefix=".runs-")), "r")
        announce(f"Compiling {self.model.name}, and making {counted(runs, 'run')}...")
        results = je.simulate(
            self.model,
            steps=self.steps,
            replicates=self.replicates,
            seed=self.seed,
            params=self.params,
            scenarios={name: self._own[name] for name in self.scenarios},
            **options,
        )
        # Only one thread at a time may draw.
        self._beside.submit(lambda: None).result()
        return results

    def _heading(self) -> list[str]:
        lines = [
            f"{self.model.name}: {self.model.population.size:,} people, {counted(self.steps, 'step')}, "
            f"{counted(self.replicates, 'replicate')} of each scenario, seed {self.seed} (jaxepi {__version__})",
            f"Scenarios: {', '.join(self.scenarios)}",
        ]
        for name, value in self.params.items():
            own = [scenario for scenario in self.scenarios if name in self._own[scenario]]
            exception = f", except where a scenario sets its own ({', '.join(own)})" if own else ""
            lines.append(f"Set: {name} = {f'{value:g}' if isinstance(value, float) else value}{exception}")
        return lines


def announce(text: str) -> None:
    """Tell somebody who is watching what the wait is for."""
    if sys.stderr.isatty():
        print(text, file=sys.stderr)
