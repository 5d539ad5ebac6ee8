"""Making the runs of a plan, and collecting their results in memory or in a folder."""

import contextlib
import functools
from pathlib import Path
from typing import Any

from jaxepi import storage
from jaxepi.compiling.digests import digest
from jaxepi.engine.engine import identity
from jaxepi.engine.model import blueprint_of
from jaxepi.messages import progress_bar
from jaxepi.population import own_ids
from jaxepi.results.checkpoint import Checkpoint, contents
from jaxepi.results.collecting import CheckTables, Collector, EveryReplicate, RunningStatistics
from jaxepi.results.design import Design
from jaxepi.results.drift import drift_table
from jaxepi.results.results import Results
from jaxepi.results.streaming import streaming, tables_digest
from jaxepi.runs.dispatch import dispatch
from jaxepi.runs.interleaving import Interleaving
from jaxepi.runs.jobs import Batch
from jaxepi.runs.plan import Plan, SavedRuns
from jaxepi.runs.planning import JobMaker
from jaxepi.runs.runner import Runner


def results_of_plan(
    runner: Runner,
    plan: Plan,
    start: Checkpoint | None,
    keep: str,
    out: storage.PathLike | None,
    progress: bool | None,
    **where: Any,
) -> Results:
    """The results of all runs. The arguments are those of `simulate`, and `where` has those of `dispatch`."""
    request, (earlier, state) = runner.request, contents(start) if start else (None, {})
    design = _design(runner, plan, earlier)
    with contextlib.ExitStack() as stack:
        collector: Collector
        if out is not None:
            call = {
                "model": identity(blueprint_of(runner.model), request),
                "steps": request.last,
                "summary": runner.summary and runner.summary.digest,
                "start": earlier and (tables_digest(state), request.new_layers),
                "given": plan.replay and digest(plan.replay),
            }
            collector = stack.enter_context(streaming(out, design, keep, call))
        elif keep == "statistics":
            collector = RunningStatistics(design)
        else:
            collector = EveryReplicate(design, runner.model.population.size)
        wanted = collector.wanted()
        bar = stack.enter_context(progress_bar(plan.runs, show=progress, done=plan.runs - sum(map(len, wanted))))
        jobs = JobMaker(plan, request.last, SavedRuns(earlier.plan, state) if earlier else None)
        checked = CheckTables(None if out is None else Path(out).expanduser())

        def receive(runs: range, batch: Batch) -> None:
            checked.receive(runs, batch)
            collector.receive(runs, batch)

        # A folder that is partly filled, or that counts the runs in its statistics, needs them in their own order.
        in_order = out is not None and (keep == "statistics" or wanted != [range(plan.runs)])
        order = Interleaving(plan.replicates, 1) if in_order else Interleaving.of(plan, runner)
        queue = functools.partial(order.jobs, jobs), functools.partial(order.hand_over, receive)
        dispatch(runner, wanted, *queue, bar=bar, together=order.together, **where)
        return Results(design, collector.data(), drift_table(plan, checked.tables()))


def _design(runner: Runner, plan: Plan, earlier: Design | None) -> Design:
    blueprint, request = blueprint_of(runner.model), runner.request
    columns = [] if request.summary else list(runner.series.columns)
    is_open = blueprint.trace.open or (earlier and earlier.closed_size is None)
    ids = own_ids(blueprint.definition.population)
    counted, averaged = blueprint.trace.usage.people.counted, blueprint.trace.usage.people.averaged
    return Design(
        model=blueprint.name,
        plan=plan,
        first=request.first,
        last=request.last,
        summary=bool(request.summary),
        outputs=runner.outputs,
        flows=tuple(column.name for column in columns if column.output in blueprint.trace.flows),
        from_flows=(),
        groups={column.name: tuple(column) for column in columns if column.attribute is not None},
        counts=tuple(column.name for column in columns if column.output in counted and column.output not in averaged),
        means=tuple(column.name for column in columns if column.output in averaged),
        histories=request.histories,
        people_at=request.people_at,
        state=("people", "ties", "variables") if request.keep_state else (),
        closed_size=None if is_open else blueprint.definition.population.size,
        layers=tuple(blueprint.definition.layers),
        structure=blueprint.structure,
        ids=(earlier.ids if earlier and ids is None else ids) if request.histories or request.keep_state else None,
        layer_digests=blueprint.layers if request.keep_state else {},
    )
