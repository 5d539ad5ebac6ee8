"""Running a model."""

import contextlib
import os
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import pandas as pd

from jaxepi import checks, storage
from jaxepi.engine.jobs import Batch, Request
from jaxepi.engine.model import Model
from jaxepi.engine.program import program_for
from jaxepi.results.checkpoint import Checkpoint
from jaxepi.results.design import Design, Plan
from jaxepi.results.frames import Names
from jaxepi.results.results import Results
from jaxepi.runs import options
from jaxepi.runs.cluster import require_client
from jaxepi.runs.collecting import Collector, EveryReplicate, RunningStatistics
from jaxepi.runs.dispatch import dispatch
from jaxepi.runs.planning import JobMaker, make_plan
from jaxepi.runs.progress import progress_bar
from jaxepi.runs.streaming import digest, streaming


@options.naming_nearest_option
def simulate(
    model: Model,
    *,
    steps: int | None = None,
    replicates: int | None = None,
    seed: int | None = None,
    params: Mapping[str, Any] | None = None,
    scenarios: Mapping[Any, Mapping[str, Any]] | pd.DataFrame | storage.PathLike | Iterable[str] | None = None,
    draws: pd.DataFrame | Mapping[str, Any] | None = None,
    outputs: Names = None,
    by: Names = None,
    monitor: str | Mapping[str, str] | None = None,
    histories: Names = None,
    people_at: int | Iterable[int] | None = None,
    summary: Callable[[Mapping[str, Any]], Mapping[str, Any]] | None = None,
    keep: str = "replicates",
    start: Checkpoint | Results | None = None,
    checkpoint: bool = False,
    out: storage.PathLike | None = None,
    client: Any = None,
    batch_size: int | None = None,
    progress: bool | None = None,
) -> Results:
    """Run replicates of a model's scenarios, on every core and device.

    A replicate's random numbers depend on the seed and its own number alone. So scenarios share them, and results do
    not depend on the batch size, the devices, or what else is run.

    Args:
        model: the model.
        steps: the last time; by default the model's own. Time 1 is the initial state.
        replicates: how many of each scenario. By default 1, or as many as `start` has, or one for each row of `draws`.
        seed: by default 0, or that of `start`.
        params: values for every scenario. Here and in a scenario, `{50: 0.1}` is a value from time 50 on.
        scenarios: `{name: {parameter: value}}`, a DataFrame or CSV file with a row for each scenario and time, or the
            names of the model's own. By default one is run, with the model's parameters. A scenario's values take
            precedence over `params` and `draws`.
        draws: parameters that differ between replicates and are shared by scenarios. Either a DataFrame, whose rows
            are taken in turn, or resampled if it has a `weight` column; or a mapping to scipy.stats distributions.
        outputs: the outputs to keep; by default all.
        by: attributes by which counts and means of people are also split, in columns such as `i_num_infant`.
        monitor: a formula whose statistics are reported for every layer, or a mapping from layers to formulas.
        histories: any of "transmissions", "spells" and "people".
        people_at: the times at which the history "people" is taken; by default the last.
        summary: a function, in jax.numpy, from one replicate's outputs (arrays by name, with "time") to a mapping of
            single numbers. It runs on the device, and only those numbers are kept.
        keep: "replicates" keeps each replicate's values; "statistics" keeps only running means and quantiles.
        start: a checkpoint, or results that have one, to continue from. The parameters in force there carry on.
        checkpoint: whether to keep the final state, as `Results.checkpoint`.
        out: a folder to which results are written as they come, and from which they are read when needed. If the run
            is cut short, the same call resumes it.
        client: a `dask.distributed.Client` whose workers make the runs.
        batch_size: the runs that a device makes at once; by default what suits its cache or memory.
        progress: whether to show a progress bar; by default in a terminal or a notebook.

    Raises:
        MemoryError: if the results would not fit in memory. The message says how to stream them.
    """
    if not isinstance(model, Model):
        raise TypeError(f"simulate takes a Model, such as models.rsv() or Model(...), not {type(model).__name__}.")
    checks.require_known("choice of keep", keep, ("replicates", "statistics"))
    require_client(client)
    if batch_size is not None:
        checks.whole_number("batch_size", batch_size, low=1)
    if not isinstance(out, str | os.PathLike | None):
        raise TypeError(f"out must be the path of a folder, not {out!r}.")
    start = options.starting_point(model, start)
    request = options.make_request(
        model,
        start=start,
        steps=steps,
        outputs=outputs,
        by=by,
        monitor=monitor,
        histories=histories,
        people_at=people_at,
        summary=summary,
        checkpoint=checkpoint,
    )
    if keep == "statistics" and (request.histories or checkpoint):
        raise ValueError(
            "Histories and checkpoints belong to single replicates, which keep='statistics' discards. "
            "Leave keep out, and give out= if they do not fit in memory."
        )
    plan = make_plan(
        model, request, replicates=replicates, seed=seed, params=params, scenarios=scenarios, draws=draws, start=start
    )
    design, summary_code = _design(model, request, plan, start)

    with contextlib.ExitStack() as stack:
        collector: Collector
        if out is not None:
            call = {
                "model": model._fingerprint,
                "steps": request.last,
                "monitor": request.monitor,
                "summary": summary_code,
                "start": start and digest(start._state),
            }
            collector = stack.enter_context(streaming(out, design, keep, call))
        elif keep == "statistics":
            collector = RunningStatistics(design)
        else:
            collector = EveryReplicate(design, model.population.size)
        wanted = collector.wanted()
        bar = stack.enter_context(
            progress_bar(plan.runs, "runs", show=progress, done=plan.runs - sum(map(len, wanted)))
        )

        def receive(runs: range, batch: Batch) -> None:
            collector.receive(runs, batch)
            bar.update(len(runs))

        dispatch(
            model, request, wanted, JobMaker(plan, request.last, start), receive, client=client, batch_size=batch_size
        )
        return Results(design, collector.data())


def _design(model: Model, request: Request, plan: Plan, start: Checkpoint | None) -> tuple[Design, str | None]:
    """The design of the results, and a hash of the summary's code if there is one."""
    program = program_for(model, request)
    names, code = (
        options.traced_summary(request, program.outputs) if request.summary else (tuple(program.outputs), None)
    )
    design = Design(
        model=model.name,
        plan=plan,
        first=request.first,
        last=request.last,
        summary=bool(request.summary),
        outputs=names,
        flows=() if request.summary else tuple(name for name in names if name in program.flows),
        from_flows=(),
        groups={} if request.summary else dict(program.groups),
        histories=request.histories,
        people_at=request.people_at,
        state=("people", "ties", "variables") if request.keep_state else (),
        closed_size=None if model._open or (start and start._design.closed_size is None) else model.population.size,
        layers=tuple(model.layers),
        structure=model._structure,
    )
    return design, code
