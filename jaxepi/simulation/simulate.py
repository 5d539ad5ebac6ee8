"""Running a model."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from jaxepi import checks, machine, storage
from jaxepi.arrays.kinds import Distribution
from jaxepi.calibration.fits.posterior import Posterior
from jaxepi.dates import Date, Time
from jaxepi.engine.layer_checks import routine_checks
from jaxepi.engine.model import Model, blueprint_of
from jaxepi.messages import say
from jaxepi.results.checkpoint import Checkpoint, contents
from jaxepi.results.drift import drift_note
from jaxepi.results.frames import Names
from jaxepi.results.results import Results
from jaxepi.runs.cluster import Client, require_client
from jaxepi.runs.plan import SavedRuns
from jaxepi.runs.planning import make_plan
from jaxepi.runs.runner import Runner
from jaxepi.runs.summary import Summarise
from jaxepi.simulation import options
from jaxepi.simulation.running import results_of_plan


@checks.naming_nearest_option
@machine.own_settings()
def simulate(
    model: Model,
    *,
    steps: Time | None = None,
    replicates: int | None = None,
    seed: int | None = None,
    params: Mapping[str, Any] | None = None,
    scenarios: Mapping[Any, Mapping[str, object]] | pd.DataFrame | storage.PathLike | Iterable[str] | None = None,
    draws: pd.DataFrame | Mapping[str, Distribution] | None = None,
    outputs: Names = None,
    by: str | Iterable[str | tuple[str, ...]] | Mapping[Any, Any] | None = None,
    monitor: str | Mapping[str, str] | None = None,
    histories: Names = None,
    people_at: Time | Iterable[Time] | None = None,
    summary: Summarise | None = None,
    keep: str = "replicates",
    start: Checkpoint | Results | None = None,
    checkpoint: bool = False,
    out: storage.PathLike | None = None,
    client: "Client | None" = None,
    batch_size: int | None = None,
    progress: bool | None = None,
    note_drift: bool = True,
    given: Posterior | None = None,
    start_date: Date | None = None,
    step_days: float | None = None,
) -> Results:
    """Run replicates of a model's scenarios, on every core and device.

    A replicate's random numbers depend on the seed and its own number alone. So scenarios share them, and results do
    not depend on the batch size, the devices, or what else is run.

    Args:
        model: the model.
        steps: the last time, or its date; by default the model's own. Time 1 is the initial state.
        replicates: how many of each scenario. By default 1, or as many as `start` has, or one for each row of `draws`.
        seed: by default 0, or that of `start`.
        params: values for every scenario. Here and in a scenario, `{50: 0.1}` is a value from time 50 on.
            With a `start_date`, a time can be a date, and so can the value of a parameter that is a time.
        scenarios: `{name: {parameter: value}}`, a DataFrame or a file with a row for each scenario and time, or the
            names of the model's own. By default one is run, with the model's parameters. A scenario's values take
            precedence over `params` and `draws`.
        draws: parameters that differ between replicates and are shared by scenarios. Either a DataFrame, whose rows
            are taken in turn, or resampled if it has a `weight` column; or a mapping to scipy.stats distributions.
        outputs: the outputs to keep; by default all.
        by: attributes by which counts and means of people are also split, in columns such as `i_num_infant`. A
            mapping gives bands, by label or lower bound, or None for levels: `{"age": [0, 18, 65], "sex": None}`.
            A tuple among them gives a cross-table besides its margins: `[("region", "variant")]`.
        monitor: a formula whose statistics are reported for every layer, or a mapping from layers to formulas.
        histories: any of "cases", "transmissions" (which brings the cases too), "spells" and "people".
        people_at: the times at which the history "people" is taken; by default the last.
        summary: a function, in jax.numpy, from one replicate's outputs (arrays by name, with "time") to a mapping of
            single numbers. Only those numbers are kept.
        keep: "replicates" keeps each replicate's values; "statistics" keeps only running means and quantiles.
        start: a checkpoint, or results that have one, to continue from. The parameters in force there carry on.
        checkpoint: whether to keep the final state, as `Results.checkpoint`.
        out: a folder to which results are written as they come, and from which they are read when needed. If the run
            is cut short, the same call resumes it.
        client: a `dask.distributed.Client` whose workers make the runs.
        batch_size: the runs that a device makes at once; by default what suits its cache or memory.
        progress: whether to show a progress bar. By default it is shown in a terminal or a notebook, and elsewhere a
            long run writes notes.
        note_drift: whether to say so if a fitted layer drifts from its targets. `Results.drift` has the table anyway.
        given: a posterior. Each replicate is then one of the epidemics that matched its data, with its parameters and
            start date, and goes on past the data by chance. Scenarios branch from it where they first differ.
            `draws` may add parameters that were not fitted, such as prices. A run branches where they first matter.
        start_date, step_days: the date of step 1 and the days in a step, in place of the model's own.

    Raises:
        MemoryError: if the results would not fit in memory. The message says how to stream them.

    Examples:
        >>> scenarios = {"baseline": {}, "condoms": {"inf_prob": {10: 0.05}}}  # lower from time 10 on
        >>> results = je.simulate(je.models.si_vital(size=100), steps=20, replicates=8, seed=1, scenarios=scenarios)
        >>> table = results.to_frame()
        >>> len(table)  # a row for each scenario, replicate and time
        320
    """
    if not isinstance(model, Model):
        raise TypeError(f"simulate takes a Model, such as models.rsv() or Model(...), not {type(model).__name__}.")
    require_client(client)
    if batch_size is not None:
        checks.whole_number("batch_size", batch_size, low=1)
    if not isinstance(out, str | os.PathLike | None):
        raise TypeError(f"out must be the path of a folder, not {out!r}.")
    blueprint = blueprint_of(model)
    start = options.starting_point(blueprint, start)
    earlier, state = contents(start) if start else (None, {})
    inherited, drawn = earlier.plan.calendar if earlier else None, None
    if given is not None:
        drawn = options.runs_given(given, model, start, replicates, seed, draws)
        inherited, replicates = drawn.calendar, len(drawn.replay.lineage.numbers)
        steps = max(model.steps or 1, drawn.replay.until) if steps is None else steps
    calendar = options.calendar_of(blueprint, start_date, step_days, inherited)
    wanted = options.Wanted(steps, outputs, by, monitor, histories, people_at, summary, checkpoint, keep)
    request = options.make_request(blueprint, wanted, start, calendar)
    saved = SavedRuns(earlier.plan, state) if earlier else None
    plan = make_plan(
        blueprint,
        request,
        replicates=replicates,
        seed=seed,
        params=params,
        scenarios=scenarios,
        draws=draws,
        start=saved,
        calendar=calendar,
        given=drawn,
    )
    request = replace(request, checks=routine_checks(blueprint, request.first, request.last, len(plan.scenarios)))
    runner = Runner(model, request)
    results = results_of_plan(runner, plan, start, keep, out, progress, client=client, batch_size=batch_size)
    if note_drift and (note := drift_note(results.drift(), blueprint.trace.usage.layers.headroom)):
        say(note)
    return results
