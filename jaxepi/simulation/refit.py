"""Fitting a model's layers again, within the model."""

import math
from collections.abc import Iterable

import numpy as np

from jaxepi import checks, machine, messages
from jaxepi.engine.layer_checks import fitted_rules
from jaxepi.engine.model import Model, blueprint_of
from jaxepi.engine.request import Checks
from jaxepi.network.fitting.adjustment import Adjustment
from jaxepi.simulation.diagnosis import checked

_MOST_ROUNDS, _TIMES, _DURATIONS = 16, 16, 8
_FEWEST, _MOST_REPLICATES = 8, 2048
_ROUND = 1e9  # person-steps in a round of simulation, which take about a minute


@machine.own_settings(on_cpu=True)
def refit(model: Model, *, layers: str | Iterable[str] | None = None, steps: int | None = None, seed: int = 0) -> Model:
    """The model with layers that meet their targets in the long run, under its own ageing and turnover.

    The model is simulated with its own parameters, and the coefficients of formation move until the means over the
    second half of a run meet the targets, scaled to the population. Durations and first networks stay as they were.

    Args:
        model: a model with fitted layers.
        layers: the ones to adjust; by default all that are fitted.
        steps: the length of the runs; by default the model's own, or eight times the longest duration if that is more.
        seed: for the simulations.

    Raises:
        ValueError: if no coefficients meet the targets in this model. The message names them.

    Examples:
        >>> people = je.Population(size=100)
        >>> layer = je.fit_network(people, "edges", targets=[40], duration=5, departure_rate=0.02)
        >>> turnover = [je.departures(0.02), je.arrivals(0.02), je.resimulate()]
        >>> model = je.Model(people, layers={"main": layer}, states=["s"], processes=turnover)
        >>> model = je.refit(model)
    """
    if not isinstance(model, Model):
        raise TypeError(f"refit takes a Model, not {type(model).__name__}. A layer by itself comes from fit_network.")
    rules, seed = fitted_rules(blueprint_of(model)), checks.seed(seed)
    for name in checks.names(layers):
        checks.require_known("fitted layer", name, rules)
    if not (rules := {name: rules[name] for name in checks.names(layers) or rules}):
        raise ValueError(f"Model {model.name!r} has no fitted layer, so there is nothing to refit.")
    longest = max(rule.specification.durations.values.max() for rule in rules.values())
    default = max(model.steps or 2 * _TIMES, math.ceil(_DURATIONS * longest))
    steps = checks.whole_number("steps", default if steps is None else steps, 2)
    times = tuple(np.unique(np.linspace(steps // 2 + 1, steps, _TIMES).round().astype(int)).tolist())
    most = int(np.clip(_ROUND / steps / model.population.size, _FEWEST, _MOST_REPLICATES))
    searches = {name: Adjustment(rule, model.name) for name, rule in rules.items()}
    replicates = min(2 * _FEWEST, most)
    with messages.progress_share("refitting") as show:
        for turn in range(_MOST_ROUNDS):
            stream = int(np.random.SeedSequence([seed, turn]).generate_state(1)[0])
            rows = checked(model, Checks(times, replicates), stream)
            means = rows.groupby(["layer", "run", "statistic"])[["value", "target"]].mean()
            more = {
                name: search.learn(
                    *(means.loc[name, x].unstack()[search.names].to_numpy() for x in ("value", "target"))
                )
                for name, search in searches.items()
            }
            model = model.replace(layers={name: search.layer() for name, search in searches.items()})
            if not any(more.values()):
                return model
            show(1 - 0.75 ** (turn + 1))
            replicates = min(_FEWEST * math.ceil(max(replicates * max(more.values()) / _FEWEST, 2)), most)
    for name, search in searches.items():
        if missed := search.missed():
            raise ValueError(
                f"In this model, layer {name!r} keeps missing {', '.join(missed[:6])}, however its formation moves. "
                "People who arrive have no ties, so fast turnover limits what a layer can reach. Move those targets."
            )
    messages.warn("The layers may miss their targets by a per cent or two. Check them with diagnose.")
    return model
