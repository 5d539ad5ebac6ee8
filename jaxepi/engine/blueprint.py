"""A model as it was when it was built."""

import itertools
import math
import re
from collections.abc import Mapping
from contextlib import AbstractContextManager
from functools import cached_property
from typing import Any

import jax
import numpy as np

from jaxepi import checks, dates, messages
from jaxepi.compiling.digests import digest
from jaxepi.engine import parameters, trace_usage, tracing_errors
from jaxepi.engine.definition import Definition, define, mapping
from jaxepi.freezing import frozen
from jaxepi.network.layer import Dynamics, Setting
from jaxepi.population import Population, columns_of
from jaxepi.processes import on_demand

_DATA = ("states", "parameters", "variables", "scenarios")
# JAX keeps the trace of a function that it is handed, as by `lax.cond`, with the globals that it read then. This
# context is part of the key of those traces, and a model with such functions gets a new value each time.
_traces_of, _numbers = jax.make_user_context(0), itertools.count(1)


class Blueprint:
    """The internals of a `Model`. Nothing in it changes once it is made.

    Attributes:
        definition: what the model is made of. Take its functions from `as_built`.
        trace: what they do.
        start, step_days: the model's own calendar, in days since 1970 or None, and days.
        on_device: the defaults as compiled code takes them, with a clock.
        defaults, ranges: each parameter's value, and the least and greatest that it may take.
    """

    def __init__(self, given: Mapping[str, Any]) -> None:
        given = {key: frozen(value) if key in _DATA else _own(value) for key, value in given.items()}
        self.name = str(given["name"])
        self.steps = None if given["steps"] is None else checks.whole_number("steps", given["steps"], low=1)
        self.start = None if given["start_date"] is None else dates.day_of(given["start_date"], "start_date")
        self.step_days = checks.positive("step_days", given["step_days"])
        self.definition = define(given)
        declared = self.definition.parameters
        self.defaults = {key: each.default for key, each in declared.items()}
        self.on_device = {key: parameters.on_device(each.default, each) for key, each in declared.items()}
        self.on_device[dates.CLOCK] = np.ones(4, np.float32)
        self.trace = trace_usage.checked_trace(self.definition, self.on_device)
        if self.trace.transforms:
            with self.tracing_afresh():
                self.trace = trace_usage.checked_trace(self.definition, self.on_device)
        for key, each in declared.items():
            if each.labels and key in self.trace.read and key not in self.trace.usage.parameters.tables:
                messages.warn(
                    f"Parameter {key!r} has labels, but a process reads it by position, in the order "
                    f"{checks.listing(each.labels)}. If that is right, give series.to_numpy()."
                )
        self.ranges = {}
        for key, each in declared.items():
            low, high, _ = self.trace.usage.parameters.ranges.get(key, (-math.inf, math.inf, ""))
            self.ranges[key] = (max(low, each.low), min(high, each.high))
            self.checked(key, each.default)
        self.scenarios = mapping("scenarios", given["scenarios"])
        for key, spec in self.scenarios.items():
            parameters.changes(self.checked, spec, f"scenario {key!r}", dates.Calendar(np.zeros(1), self.step_days))
        self._versions = ((given, self.definition), frozen((given, self.definition)))

    def as_built(self) -> tuple[dict[str, Any], Definition]:
        """The arguments and the definition, with functions that still do what they did when the model was built.

        The user's own functions are tried first, since they may have effects outside the model. The frozen copies are
        used if a variable that they read has since changed.
        """
        cause = None
        for given, definition in self._versions:
            try:
                with self.tracing_afresh():
                    if trace_usage.traced(definition, self.on_device, self.trace.people)[0].code == self.trace.code:
                        return dict(given), definition
            except Exception as error:  # They traced cleanly when the model was built, so something has changed.
                cause = error
        raise changed(self.name) from cause

    def tracing_afresh(self) -> AbstractContextManager[object]:
        """A context in which JAX reuses no trace of the model's functions."""
        return _traces_of(next(_numbers) if self.trace.transforms else 0)

    @cached_property
    def layers(self) -> dict[str, str]:
        """A digest of each layer, with what this model does to the time that its ties last."""
        usage = self.trace.usage
        return {
            name: digest(rule.content, rule.adjusted and usage.people.departures, name in usage.layers.dissolving)
            for name, rule in self.definition.rules.items()
        }

    def changed_layers(self, saved: Mapping[str, str]) -> tuple[str, ...]:
        """The layers that are not those with some digests. Version 0.2.0 saved the digests of their dynamics."""
        differing = (name for name, code in self.layers.items() if saved.get(name) != code)
        return tuple(name for name in differing if saved.get(name) != digest(self.dynamics[name]))

    @cached_property
    def dynamics(self) -> dict[str, Dynamics]:
        """Each layer's behaviour in this model."""
        definition, usage, planned = self.definition, self.trace.usage, {}
        for name, rule in definition.rules.items():
            # The starting values of an attribute that processes write say little about the run. So the sampler is
            # planned with the values of the people that the layer was made for.
            rows = np.arange(size := definition.population.size) * rule.population.size // size
            guide = columns_of(rule.population)
            columns = {
                x: guide[x].array[rows] if x in usage.people.written else definition.decoded(x) for x in rule.attributes
            }
            people, memory = Population(columns, size=size), usage.layers.windows.get(name, 0)
            behaviour = (name in usage.layers.dissolving, usage.layers.headroom.get(name, 1.0))
            setting = Setting(
                people, frozenset(usage.people.written), self.trace.open, usage.people.departures, memory, *behaviour
            )
            with tracing_errors.explained(f"layer {name}"):
                planned[name] = rule.dynamics(setting)
        return planned

    @cached_property
    def unbuilt(self) -> frozenset[str]:
        """The layers that need not have their ties in slots, since processes ask only for those of some people."""
        usage = self.trace.usage
        plain = self.dynamics.keys() - usage.layers.built - self.definition.tie_attributes.keys()
        return frozenset(name for name in plain if self.dynamics[name].index or self._can_draw_on_demand(name))

    def _can_draw_on_demand(self, name: str) -> bool:
        """Whether a layer's pairs are independent, and the same law holds whenever they are asked about."""
        usage, proposal = self.trace.usage, self.dynamics[name].independent
        events = "".join(kind for kind, layer in usage.events if layer in (name, ""))
        if proposal is None or not re.fullmatch("(arrive)*resimulate(read)*(arrive)*", events):
            return False
        questions, window = usage.layers.questions.get(name, []), usage.layers.windows.get(name, 0)
        steady = proposal.fixed is not None and proposal.keeping is None and name not in usage.layers.headroom
        if window and not (steady and window <= on_demand.LONGEST_WINDOW):
            return False
        return not on_demand.is_small(proposal) or (len(questions) <= 1 and all(x.one_way for x in questions))

    @property
    def dated(self) -> bool:
        """Whether a process reads the calendar."""
        return dates.CLOCK in self.trace.read

    @property
    def structure(self) -> dict[str, Any]:
        """What a saved state must match, to be continued."""
        definition = self.definition
        of_ties = {
            layer: {key: list(attributes[key].levels or ()) or None for key in sorted(attributes)}
            for layer, attributes in sorted(definition.tie_attributes.items())
        }
        return ({"attributes of ties": of_ties} if of_ties else {}) | {
            "attributes": {key: list(definition.labels.get(key, ())) or None for key in sorted(definition.columns)},
            "layers": sorted(definition.layers),
            "variables": sorted(definition.variables),
            "size": definition.population.size,
        }

    def checked(self, name: str, value: object, *, unread: bool = False) -> np.ndarray:
        """A value for a parameter, if it is valid. With `unread`, it may change one that the model does not read."""
        if name in self.definition.layers and name not in self.defaults:
            raise ValueError(
                f"{name!r} is a layer, and not a parameter. To switch it off and on, give the model "
                f'layers_on={{"{name}": "{name}_on"}} and parameters={{"{name}_on": 1}}, and change that.'
            )
        checks.require_known("parameter", name, self.defaults)
        use = self.trace.usage.parameters.ranges.get(name)
        if levels := self.definition.parameters[name].levels:
            array = parameters.word(name, value, levels)
        else:
            value = parameters.matched(
                name, value, self.definition.parameters[name], self.trace.usage.parameters.tables.get(name)
            )
            array = parameters.checked(name, value, self.defaults[name], *self.ranges[name], use[2] if use else None)
        if not unread and name not in self.trace.read and not np.array_equal(array, self.defaults[name]):
            raise ValueError(f"No process or output reads the parameter {name!r}, so changing it would do nothing.")
        return array


def changed(name: str) -> ValueError:
    """The error for a model whose functions no longer trace to the code that it was built with."""
    return ValueError(
        f"Model {name!r} has changed since it was built: one of its functions reads an object or a module whose "
        "contents are now different. Build the model again, or make that value a parameter."
    )


def _own(value: object) -> object:
    """Copy nested mappings and lists, so that the caller cannot change them. Functions in them are not copied."""
    if isinstance(value, Mapping):
        return {key: _own(each) for key, each in value.items()}
    return list(value) if isinstance(value, list) else value
