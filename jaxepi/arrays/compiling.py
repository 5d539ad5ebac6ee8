"""How programs are compiled, and how many run at once."""

import os
from typing import Any

import jax

_CPU_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,
    # Cores are used by running batches side by side, which beats splitting each small operation between threads.
    "xla_cpu_multi_thread_eigen": False,
    # The first pass removes optimisation barriers before fusion, which then repeats each random draw for all its
    # readers. The second cannot cope with barriers.
    "xla_disable_hlo_passes": "cse_barrier_expander,small-while-loop-hoisting",
}


def options(device: Any = None) -> dict[str, Any]:
    """Compiler options for a device, or for the default one."""
    return dict(_CPU_OPTIONS) if (device or jax.devices()[0]).platform == "cpu" else {}


def cores() -> int:
    """How many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
