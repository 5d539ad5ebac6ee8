"""Checking a layer by itself, or the fitted layers of a whole model."""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from jaxepi import checks, machine, messages
from jaxepi.engine.layer_checks import CHECKS, fitted_rules
from jaxepi.engine.model import Model, blueprint_of
from jaxepi.engine.request import Checks, Details, Request, monitor_in, people_for
from jaxepi.messages import Bar
from jaxepi.network.diagnostics.diagnose import Diagnostics, degree_by, diagnose_layer
from jaxepi.network.formula.catalogue import OwnTerm, own_terms
from jaxepi.network.layer import Layer
from jaxepi.runs.dispatch import run_jobs
from jaxepi.runs.planning import JobMaker, make_plan
from jaxepi.runs.runner import Runner
from jaxepi.simulation.options import calendar_of

_MOST_TIMES = 50


@machine.own_settings()
def diagnose(
    layer: Layer | Model,
    *,
    replicates: int = 100,
    steps: int = 500,
    monitor: str | None = None,
    by: str | Sequence[str] | None = None,
    burn_in: int = 0,
    terms: Iterable[OwnTerm] = (),
    seed: int = 0,
) -> Diagnostics:
    """Simulate a layer alone, or a whole model, and compare its networks with their targets.

    Args:
        layer: any layer, which runs with nobody arriving, leaving or changing. Or a model, which runs with its own
            parameters: its fitted layers are measured at up to 50 times, and targets are scaled to its population.
        replicates: independent runs, each from its own first network.
        steps: the length of each.
        monitor: more statistics to follow, as a formula.
        by: the attribute, or several, whose groups get a mean degree; by default the first in the layer's formula.
        burn_in: how many of the first steps to leave out.
        terms: your own terms that `monitor` uses, besides the layer's.
        seed: the same seed gives the same result.

    Examples:
        >>> layer = je.fit_network(je.Population(size=100), "edges", targets=[40], duration=5)
        >>> found = je.diagnose(layer, replicates=8, steps=20)
        >>> found.formation.columns.tolist()
        ['target', 'mean', 'pct_diff', 'se', 'z', 'sd_means', 'sd']
    """
    if not isinstance(layer, Layer | Model):
        raise TypeError(f"diagnose takes a layer, such as fit_network returns, or a model, not {type(layer).__name__}.")
    replicates, steps = checks.whole_number("replicates", replicates, 1), checks.whole_number("steps", steps, 1)
    burn_in, seed = checks.whole_number("burn_in", burn_in, 0, steps - 1), checks.seed(seed)
    if isinstance(layer, Layer):
        return diagnose_layer(layer, replicates, steps, monitor, by, burn_in, own_terms(terms), seed)
    blueprint, details = blueprint_of(layer), {}
    if not (rules := fitted_rules(blueprint)) or steps < 2:
        raise ValueError(
            "diagnose needs a model with a fitted layer, and two steps or more. Give it other layers alone."
        )
    for name, rule in rules.items():
        more = () if monitor is None else monitor_in(blueprint.definition, name, monitor, own_terms(terms)).terms
        people = people_for(blueprint.definition, name)
        details[name] = Details(more, degree_by(people, checks.names(by), rule.specification.terms, None)[0])
    # Ties are compared with those of the step before, to see which have ended.
    times = np.unique(np.linspace(max(burn_in, 1) + 1, steps, _MOST_TIMES).round().astype(int))
    with messages.progress_bar(replicates) as bar:
        rows = checked(layer, Checks(tuple(np.union1d(times - 1, times).tolist()), replicates, details), seed, bar)
    rows = rows[rows["time"].isin(times)].drop_duplicates(["run", "time", "layer", "kind", "statistic"])
    prefix = {name: f"{name}." * (len(rules) > 1) for name in rules}
    rows = rows.assign(statistic=rows["layer"].map(prefix) + rows["statistic"])
    series, names = {}, {}
    for kind, keys in _SERIES.items():
        some = rows[rows["kind"] == kind]
        names[kind] = pd.Index(some["statistic"].unique(), name="group" if kind == "degree" else "statistic")
        places = (some["run"], np.searchsorted(times, some["time"]), names[kind].get_indexer(some["statistic"]))
        for key, column in zip(keys, ("value", "target"), strict=True):
            series[key] = np.zeros((replicates, len(times), len(names[kind])))
            series[key][places] = some[column]
    durations = {name: rule.specification.durations for name, rule in rules.items()}
    lasting = {
        prefix[name] + x: y for name, each in durations.items() for x, y in zip(each.names, each.values, strict=True)
    }
    return Diagnostics(series, names["formation"], pd.Series(lasting)[names["dissolution"]], names["degree"], times)


_SERIES = {"formation": ("statistics", "targets"), "degree": ("ends", "people"), "dissolution": ("ended", "at_risk")}


def checked(model: Model, wanted: Checks, seed: int, bar: "Bar | None" = None) -> pd.DataFrame:
    """The table of checks of a whole run, with the model's own parameters and all its layers built and on."""
    if (own := blueprint_of(model).definition).stop_when or own.layers_on:
        model = model.replace(stop_when=None, layers_on=dict.fromkeys(own.layers_on, 1))
    blueprint = blueprint_of(model)
    monitor = tuple((name, "edges") for name in sorted(blueprint.unbuilt))
    request = Request(1, wanted.times[-1], ("num",), monitor=monitor, checks=wanted)
    plan = make_plan(blueprint, request, replicates=wanted.replicates, seed=seed, calendar=calendar_of(blueprint))
    batch = run_jobs(Runner(model, request), JobMaker(plan, request.last)(range(plan.runs)), bar=bar)
    if CHECKS not in batch.histories:
        raise ValueError(f"Nobody is left in the layers of {model.name!r} by step {wanted.times[0]:,}.")
    return batch.histories[CHECKS]
