"""Many runs that advance together and are resampled between legs, as the particles of a particle filter are."""

from dataclasses import replace

import jax
import numpy as np

from jaxepi import machine
from jaxepi.arrays.devices import is_accelerator
from jaxepi.runs.devices import local_layout
from jaxepi.runs.dispatch import run_jobs
from jaxepi.runs.jobs import Jobs, Leg
from jaxepi.runs.runner import Runner
from jaxepi.runs.worlds import Worlds, joined

_WIDEST, _CACHED_SLOTS = 2048, 2**19
_MOST_SEGMENTS = 2000  # Each takes about a millisecond. With more, it pays to compile for a wider batch.


def batch_width(runner: Runner, together: int, legs: int) -> int:
    """The width of batch for runs that are made about `together` at a time, and that make `legs` legs in all."""
    layout, slots = local_layout(runner, together, None), sum(runner.engine.program.capacities.values())
    if is_accelerator(layout.devices[0]) or legs <= _MOST_SEGMENTS * layout.width:
        return layout.width
    most = min(_WIDEST, _CACHED_SLOTS // slots, together // (layout.threads * len(layout.devices)))
    return max(layout.width, 1 << max(most.bit_length() - 1, 0))


def advance(runner: Runner, jobs: Jobs, leg: Leg, width: int) -> tuple[Worlds, dict[str, np.ndarray]]:
    """Make a leg of each job's run, on every core and device. Gives the new worlds, and (jobs, steps) outputs."""
    batch = run_jobs(runner, replace(jobs, leg=leg), batch_size=width, planned=2**31)
    return joined(batch.worlds, runner.engine.program, machine.devices()[0]), batch.series


def most_runs(runner: Runner) -> int:
    """How many runs' worlds fit in half of the device's memory: before a leg, after it, and joined."""
    world = runner.engine.blank(runner.engine.program.capacities)
    return machine.free_memory(machine.devices()[0]) // (6 * sum(np.asarray(x).nbytes for x in jax.tree.leaves(world)))
