"""A model: people, layers, states, parameters and an ordered list of processes."""

import dataclasses
import textwrap
from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType
from typing import Any

import jax

from jaxepi import checks, dates
from jaxepi.arrays.kinds import Numbers, Truths
from jaxepi.dates import Date
from jaxepi.engine.blueprint import Blueprint, changed
from jaxepi.engine.definition import mapping
from jaxepi.engine.parameters import Parameter, is_words
from jaxepi.freezing import frozen
from jaxepi.network.layer import Layer
from jaxepi.population import Population
from jaxepi.processes.state import Process, State
from jaxepi.processes.tallies import Measure
from jaxepi.processes.values import Value
from jaxepi.processes.world import STATUS
from jaxepi.version import __version__

_VERSIONS = (__version__, jax.__version__)


class Model:
    """An epidemic model, checked when it is built and run by `simulate`.

    Its outputs are `<state>_num` for each state, `num`, its own `outputs`, and the flows that its processes record.
    With several diseases, the names of each one's outputs begin with its own.
    It stays what it was when it was built, whatever happens later to the lists and variables that it was built from.

    Args:
        population: the people at the start. An attribute `status`, or of a disease's name, gives their first states.
        layers: the networks, by name.
        states: the disease states. People start, and arrive, in the first unless something says otherwise.
            For several diseases, a mapping from the name of each to its states.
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
        tie_attributes: by layer, the attributes of its ties, each with its value when a tie forms: a number or
            boolean, a list of levels, or a function `(sim, ties)`.
        start_date: the date of step 1. With it, events and scenarios can take dates, and results have them.
        step_days: the days in a step.
        stop_when: a function of the state at the end of a step that says whether a replicate is over, such as
            `lambda sim: sim.count(sim.is_in("e", "i")) == 0`. The output `ended` is 1 from that step on. After it
            nobody changes, flows are 0 and other outputs keep their last values, at next to no cost.
        layers_on: by layer, whether it is on in a step: a parameter that is 1 or 0, which a scenario can then change
            at a date; `during(start, end, 0)`; or a function of the state as the step begins. A layer that is off has
            no contacts and costs little. Its lasting ties wait, and go on when it is on again.

    Examples:
        >>> people = je.Population({"household": np.arange(100) // 4})
        >>> model = je.Model(
        ...     people, layers={"home": je.household_layer(people)}, states=["s", "i"], parameters={"inf_prob": 0.1},
        ...     initial=[je.first_cases("i", count=5)],
        ...     processes=[je.transmission("s", "i", infectious="i", inf_prob="inf_prob")])
        >>> model.outputs
        ('s_num', 'i_num', 'num', 'si_flow')
    """

    def __init__(
        self,
        population: Population,
        *,
        layers: Mapping[str, Layer] | None = None,
        states: Sequence[str] | Mapping[str, Sequence[str]],
        processes: Sequence[Process],
        parameters: Mapping[str, object] | None = None,
        attributes: Mapping[str, object] | None = None,
        newcomers: Mapping[str, object] | None = None,
        variables: Mapping[str, object] | None = None,
        initial: Sequence[Process] = (),
        outputs: Mapping[str, Measure | Callable[[State], Numbers]] | None = None,
        scenarios: Mapping[str, Mapping[str, object]] | None = None,
        steps: int | None = None,
        name: str = "model",
        tie_attributes: Mapping[str, Mapping[str, object]] | None = None,
        start_date: Date | None = None,
        step_days: float = 1,
        stop_when: Callable[[State], Truths] | None = None,
        layers_on: Mapping[str, Value] | None = None,
    ) -> None:
        self._blueprint = Blueprint({key: value for key, value in locals().items() if key != "self"})

    @property
    def name(self) -> str:
        """What the model is called."""
        return self._blueprint.name

    @property
    def population(self) -> Population:
        """The people at the start."""
        return self._blueprint.definition.population

    @property
    def layers(self) -> Mapping[str, Layer]:
        """The networks, by name."""
        return MappingProxyType(self._blueprint.definition.layers)

    @property
    def states(self) -> Any:
        """The disease states, as a tuple; or for named diseases, a mapping from each to its own."""
        diseases = self._blueprint.definition.diseases
        return diseases[STATUS] if list(diseases) == [STATUS] else MappingProxyType(diseases)

    @property
    def parameters(self) -> Mapping[str, Any]:
        """The parameters' defaults. To change them, give `simulate` `params`."""
        return MappingProxyType({key: x.copy() if x.ndim else x.item() for key, x in self._blueprint.defaults.items()})

    @property
    def processes(self) -> tuple[Process, ...]:
        """The processes of a step, in order."""
        return tuple(self._blueprint.as_built()[1].processes.values())

    @property
    def initial(self) -> tuple[Process, ...]:
        """The processes of time 1, in order."""
        return tuple(self._blueprint.as_built()[1].initial.values())

    @property
    def outputs(self) -> tuple[str, ...]:
        """The names of the outputs."""
        return tuple(self._blueprint.trace.outputs)

    @property
    def scenarios(self) -> dict[str, dict[str, Any]]:
        """The model's own scenarios."""
        return {key: frozen(dict(spec)) for key, spec in self._blueprint.scenarios.items()}

    @property
    def steps(self) -> int | None:
        """How long a run lasts by default."""
        return self._blueprint.steps

    def replace(self, **arguments: object) -> "Model":
        """A model with other arguments. A mapping updates the old one; anything else, such as a list, replaces it."""
        given = self._blueprint.as_built()[0]
        for key, value in arguments.items():
            checks.require_known("argument of Model:", key, given)
            if isinstance(value, Mapping) and isinstance(given[key], Mapping):
                value = {**given[key], **value}
            given[key] = value
        for key, old in self._blueprint.definition.parameters.items():
            new = mapping("parameters", given["parameters"]).get(key, old)
            # A plain new default keeps the old parameter's range or levels.
            if not isinstance(new, Parameter) and isinstance(new, str) == bool(old.levels) and not is_words(new):
                given["parameters"] = {**given["parameters"], key: dataclasses.replace(old, default=new)}
        return Model(**given)

    def __repr__(self) -> str:
        definition = self._blueprint.definition
        shown = (
            f"{key}[{x.size}]" if x.ndim else f"{key}={x.item():{'' if x.dtype.kind == 'U' else '.4g'}}"
            for key, x in self._blueprint.defaults.items()
        )
        several = list(definition.diseases) != [STATUS]
        length = f", {self.steps:,} steps" if self.steps else ""
        if self._blueprint.start is not None:
            length += f", from {dates.from_days(self._blueprint.start):%Y-%m-%d}"
        sections = {
            "states": "\n".join(f"{key}: " * several + ", ".join(x) for key, x in definition.diseases.items()),
            "layers": ", ".join(self.layers),
            "attributes": ", ".join(key for key in definition.columns if key not in definition.diseases),
            "of ties": "\n".join(f"{key}: {', '.join(x)}" for key, x in definition.tie_attributes.items()),
            "variables": ", ".join(definition.variables),
            "parameters": ", ".join(shown),
            "at the start": "; ".join(definition.initial),
            "each step": "\n".join(f"{place}. {key}" for place, key in enumerate(definition.processes, 1)),
            "outputs": ", ".join(self.outputs),
            "scenarios": ", ".join(self._blueprint.scenarios),
        }
        lines = [f"Model {self.name!r}: {self.population.size:,} people{length}"]
        for title, text in sections.items():
            wrapped = [line for each in text.splitlines() for line in textwrap.wrap(each, 84, break_on_hyphens=False)]
            lines += [f"  {'' if place else title:14}{line}" for place, line in enumerate(wrapped)]
        return "\n".join(lines)

    def __reduce__(self) -> tuple[object, ...]:
        return _rebuilt, (self._blueprint.as_built()[0], self._blueprint.trace.code, _VERSIONS)


def blueprint_of(model: Model) -> Blueprint:
    """A model's internals."""
    return model._blueprint


def _rebuilt(given: Mapping[str, Any], code: str = "", versions: Any = None) -> Model:
    """Unpickle a model, and refuse it if its code has changed.

    Functions may have been pickled by name, and can then read other globals in this process.
    """
    model = Model(**given)
    if versions == _VERSIONS and blueprint_of(model).trace.code != code:
        raise changed(model.name)
    return model
