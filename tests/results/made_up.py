"""Results made from given arrays, for checking tables and statistics against known answers."""

import numpy as np

from jaxepi import dates
from jaxepi.results.design import Design
from jaxepi.results.replicates import Held, Replicates
from jaxepi.results.results import Results
from jaxepi.runs.plan import Plan


def design_for(series, *, scenarios=None, groups=None, draws=None, starts=None):
    """The design of series of shape (scenarios, replicates, times)."""
    count, replicates, times = next(iter(series.values())).shape
    calendar = starts and dates.Calendar(dates.to_days(dates.parse(starts, "starts")), 1.0)
    changes = {name: {} for name in scenarios or "abcdefghijklmnopqrst"[:count]}
    plan = Plan(0, replicates, {}, {}, draws or {}, changes, calendar)
    return Design(
        model="made up",
        plan=plan,
        first=1,
        last=times,
        summary=False,
        outputs=tuple(series),
        flows=tuple(name for name in series if "_flow" in name),
        from_flows=(),
        groups=groups or {},
        histories=(),
        people_at=(),
        state=(),
        closed_size=10,
        layers=(),
        structure={},
    )


def results_of(series, **options):
    series = {name: np.asarray(values) for name, values in series.items()}
    design = design_for(series, **options)
    arrays = {name: values.reshape(design.plan.runs, -1) for name, values in series.items()}
    return Results(design, Replicates(design, [Held(range(design.plan.runs), arrays, {})]))
