"""A model: people, layers, states, parameters and an ordered list of processes."""

import math
import textwrap
from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType
from typing import Any

import numpy as np

from jaxepi import checks
from jaxepi.engine import parameters as values
from jaxepi.engine.definition import define, mapping
from jaxepi.engine.discovery import discover
from jaxepi.engine.parameters import Parameter
from jaxepi.engine.scenarios import changes
from jaxepi.network.layer import Layer
from jaxepi.population import Population
from jaxepi.processes.state import Process, State
from jaxepi.processes.tallies import Tally


class Model:
    """An epidemic model, checked when it is built and run by `simulate`.

    Its outputs are `<state>_num` for each state, `num`, its own `outputs`, and the flows that its processes record.

    Args:
        population: the people at the start. An attribute `status` gives their first states.
        layers: the networks, by name.
        states: the disease states. People start, and arrive, in the first unless something says otherwise.
        processes: functions from a `State` to a `State`, which run in this order at each time from 2.
        parameters: by name, a default or a `Parameter`. Any run can change them without compiling again.
        attributes: further attributes, each with its value at the start and for newcomers: a number or boolean, a
            function of the state, or a list of levels of which everybody has the first.
        newcomers: by attribute, the value for people who arrive, or a function of the state.
        variables: values that belong to a whole replicate, such as whether restrictions are on, as they start.
        initial: processes that run once, at time 1.
        outputs: by name, `count(...)`, `mean(...)`, or a function of the state that gives a number or a mask.
        scenarios: by name, changes of parameters that the model comes with.
        steps: how long a run lasts unless `simulate` is told.
        name: what to call it.
    """

    def __init__(
        self,
        population: Population,
        *,
        layers: Mapping[str, Layer] | None = None,
        states: Sequence[str],
        processes: Sequence[Process],
        parameters: Mapping[str, Any] | None = None,
        attributes: Mapping[str, Any] | None = None,
        newcomers: Mapping[str, Any] | None = None,
        variables: Mapping[str, Any] | None = None,
        initial: Sequence[Process] = (),
        outputs: Mapping[str, Tally | Callable[[State], Any]] | None = None,
        scenarios: Mapping[str, Mapping[str, Any]] | None = None,
        steps: int | None = None,
        name: str = "model",
    ) -> None:
        given = {key: value for key, value in locals().items() if key != "self"}
        self._given = {key: dict(value) if isinstance(value, Mapping) else value for key, value in given.items()}
        self._steps = None if steps is None else checks.whole_number("steps", steps, low=1)
        self._definition = define(given)
        declared = {
            key: value if isinstance(value, Parameter) else Parameter(value)
            for key, value in mapping("parameters", parameters).items()
        }
        self._defaults = {key: values.as_array(key, each.default) for key, each in declared.items()}
        self._found = discover(self._definition, {key: values.on_device(x, x) for key, x in self._defaults.items()})
        self._ranges = {}
        for key, each in declared.items():
            low, high, _ = self._found.usage.ranges.get(key, (-math.inf, math.inf, ""))
            self._ranges[key] = (max(low, each.low), min(high, each.high))
            self._checked(key, each.default)
        self._scenarios = mapping("scenarios", scenarios)
        for key, spec in self._scenarios.items():
            changes(self._checked, spec, f"scenario {key!r}")
        self._programs: dict[Any, Any] = {}

    @property
    def name(self) -> str:
        """What the model is called."""
        return str(self._given["name"])

    @property
    def population(self) -> Population:
        """The people at the start."""
        return self._definition.population

    @property
    def layers(self) -> Mapping[str, Layer]:
        """The networks, by name."""
        return MappingProxyType(self._definition.layers)

    @property
    def states(self) -> tuple[str, ...]:
        """The disease states."""
        return self._definition.states

    @property
    def parameters(self) -> Mapping[str, Any]:
        """The parameters' defaults. To change them, give `simulate` `params`."""
        return MappingProxyType({key: x.copy() if x.ndim else x.item() for key, x in self._defaults.items()})

    @property
    def processes(self) -> tuple[Process, ...]:
        """The processes of a step, in order."""
        return tuple(self._definition.processes.values())

    @property
    def initial(self) -> tuple[Process, ...]:
        """The processes of time 1, in order."""
        return tuple(self._definition.initial.values())

    @property
    def outputs(self) -> tuple[str, ...]:
        """The names of the outputs."""
        return self._found.stocks + self._found.flows

    @property
    def scenarios(self) -> dict[str, dict[str, Any]]:
        """The model's own scenarios."""
        return {key: dict(spec) for key, spec in self._scenarios.items()}

    @property
    def steps(self) -> int | None:
        """How long a run lasts by default."""
        return self._steps

    def replace(self, **arguments: Any) -> "Model":
        """A model with other arguments. A mapping updates the old one; anything else, such as a list, replaces it."""
        given: dict[str, Any] = dict(self._given)
        for key, value in arguments.items():
            checks.require_known("argument of Model:", key, given)
            if isinstance(value, Mapping) and isinstance(given[key], Mapping):
                value = {**given[key], **value}
            given[key] = value
        for key, old in mapping("parameters", self._given["parameters"]).items():
            if isinstance(old, Parameter) and not isinstance(new := given["parameters"][key], Parameter):
                given["parameters"][key] = Parameter(new, low=old.low, high=old.high)
        return Model(**given)

    def __repr__(self) -> str:
        definition = self._definition
        shown = (f"{key}[{x.size}]" if x.ndim else f"{key}={x.item():.4g}" for key, x in self._defaults.items())
        length = f", {self.steps:,} steps" if self.steps else ""
        sections = {
            "states": ", ".join(self.states),
            "layers": ", ".join(self.layers),
            "attributes": ", ".join(list(definition.columns)[1:]),
            "variables": ", ".join(definition.variables),
            "parameters": ", ".join(shown),
            "at the start": "; ".join(definition.initial),
            "each step": "\n".join(f"{place}. {key}" for place, key in enumerate(definition.processes, 1)),
            "outputs": ", ".join(self.outputs),
            "scenarios": ", ".join(self._scenarios),
        }
        lines = [f"Model {self.name!r}: {self.population.size:,} people{length}"]
        for title, text in sections.items():
            wrapped = [line for each in text.splitlines() for line in textwrap.wrap(each, 84, break_on_hyphens=False)]
            lines += [f"  {'' if place else title:14}{line}" for place, line in enumerate(wrapped)]
        return "\n".join(lines)

    def __reduce__(self) -> Any:
        return _rebuilt, (self._given,)

    def _checked(self, name: str, value: Any) -> np.ndarray:
        """A value for a parameter, if it is valid."""
        checks.require_known("parameter", name, self._defaults)
        use = self._found.usage.ranges.get(name)
        array = values.checked(name, value, self._defaults[name], *self._ranges[name], use[2] if use else None)
        is_read = name in self._found.usage.params or name in self._found.read_at_start
        if not is_read and not np.array_equal(array, self._defaults[name]):
            raise ValueError(f"No process or output reads the parameter {name!r}, so changing it would do nothing.")
        return array

    @property
    def _flows(self) -> frozenset[str]:
        return frozenset(self._found.flows)

    @property
    def _open(self) -> bool:
        return self._found.open

    @property
    def _fingerprint(self) -> str:
        return self._found.fingerprint

    @property
    def _structure(self) -> dict[str, Any]:
        """What a saved state must match, to be continued."""
        definition = self._definition
        return {
            "attributes": {key: list(definition.labels.get(key, ())) or None for key in sorted(definition.columns)},
            "layers": sorted(definition.layers),
            "variables": sorted(definition.variables),
            "size": definition.population.size,
        }


def _rebuilt(given: Mapping[str, Any]) -> Model:
    return Model(**given)
