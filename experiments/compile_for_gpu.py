"""Compile for NVIDIA GPUs without having one, and report what a step would launch and wait for.

    pip install . jax jax-cuda12-plugin jax-cuda12-pjrt nvidia-cuda-nvcc-cu12     # with Python 3.13
    python experiments/compile_for_gpu.py [MODEL ...] [--gpu T4] [--command-buffers]

Nothing is run, so this says nothing of speed. A step's kernels are counted at one turn of each loop. It waits for the
host at each branch, and at each turn of a loop whose length is not known when it is compiled.
"""

import argparse
import os
import re
import sys
import time

os.environ.update(JAX_PLATFORMS="cpu", JAX_ENABLE_COMPILATION_CACHE="false")

import jax
import numpy as np
import outbreaks
import pandas as pd
from examples import hiv_sti
from jax.experimental import topologies

import jaxepi as je
from jaxepi.arrays.random import Stream
from jaxepi.compiling import executables
from jaxepi.compiling.loop import Loop
from jaxepi.compiling.program import INIT, STEP
from jaxepi.compiling.wiring import Wiring
from jaxepi.engine.request import Request
from jaxepi.reports import forecast_rsv
from jaxepi.runs import worlds
from jaxepi.runs.runner import Runner

# From NVIDIA's data sheets: compute capability, cores, shared memory a core, threads a core, bandwidth, cache, clock,
# memory.
GPUS = {
    "T4": (7, 5, 40, 65536, 1024, 320 * 10**9, 4 * 2**20, 1.59, 15 * 2**30),
    "A100": (8, 0, 108, 167936, 2048, 1555 * 10**9, 40 * 2**20, 1.41, 40 * 2**30),
}
TARGET = """gpu_device_info {{ threads_per_block_limit: 1024 threads_per_warp: 32 shared_memory_per_block: 49152
  cuda_compute_capability {{ major: {0} minor: {1} }} core_count: {2} shared_memory_per_core: {3}
  shared_memory_per_block_optin: {3} threads_per_core_limit: {4} fpus_per_core: 64 block_dim_limit_x: 2147483647
  block_dim_limit_y: 65535 block_dim_limit_z: 65535 memory_bandwidth: {5} l2_cache_size: {6} clock_rate_ghz: {7}
  device_memory_size: {8} registers_per_core_limit: 65536 registers_per_block_limit: 65536 }}
  platform_name: "CUDA" device_description_str: "{name}" """


def clustered():
    layer = je.fit_network(
        je.Population(size=1000), "edges + offset(gwesp(0.25, fixed = TRUE))", [1100], 20, offsets=[0.5], refine=False
    )
    return je.models.sir(layer, inf_prob=0.1, rec_rate=0.1, infected=10)


# The model, and the runs in a batch. The filter's model is that of `jaxepi forecast rsv`.
MODELS = {
    "rsv": (je.models.rsv, 2048),
    "city": (lambda: outbreaks.traced_city(20_000), 64),
    "covid": (je.models.covid, 4096),
    "si_vital": (je.models.si_vital, 4096),
    "hiv_sti": (lambda: hiv_sti.build(10_000), 256),
    "clustered": (clustered, 1024),
    "filter": (lambda: forecast_rsv.model(10_000).replace(start_date="2025-08-31", step_days=3.5), 1024),
}


def counted(hlo):
    """The kernels and the waits for the host in the outermost loop of some compiled code, without its own test."""
    bodies = dict(re.findall(r"^(?:ENTRY )?%(\S+) \(.*?\{\n(.*?)^\}", hlo, re.MULTILINE | re.DOTALL))

    def within(name):
        kernels = waits = 0
        for line in bodies[name].splitlines():
            kind = re.search(r" ([a-z-]+)\(%", line.partition(" = ")[2])
            if kind and kind[1] in ("while", "conditional", "call"):
                called = re.findall(r"(?:body|to_apply|_computation)=%([\w.-]+)", line) or re.findall(
                    r"%([\w.-]+)", line.partition("computations={")[2].partition("}")[0]
                )
                inner = max(map(within, called))
                kernels, waits = (
                    kernels + inner[0],
                    waits + inner[1] + (kind[1] != "call" and "known_trip_count" not in line),
                )
            elif kind and kind[1] in ("fusion", "custom-call", "copy", "sort", "fusion-start"):
                kernels += 1
        return kernels, waits

    return max(map(within, re.findall(r" while\(.*body=%([\w.-]+)", hlo)))


def compiled(runner, width, device):
    """The code of the first step's stages and of the loop of later steps, and the shapes of the world."""
    program, host = runner.engine.program, jax.devices()[0]
    params = runner.engine.default_parameters(width)
    arguments = runner.engine.arguments(Stream.of_replicates(0, np.arange(width)), params, host)
    widths, capacities = list(map(len, jax.tree.leaves(arguments))), program.capacities
    first = Wiring(program.traced(INIT, capacities, lambda: arguments, device), widths, capacities, device, False)
    stages = [stage.compiled(first.widths, device) for stage in first.staged.stages]
    widths = [*first.gives, *widths[len(first.gives) :]]
    step = Wiring(program.traced(STEP, capacities, lambda: arguments, device), widths, capacities, device, True)
    return [each.result() for each in stages], Loop(step).code.result(), list(map(step.shape, step.world))


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("models", nargs="*", metavar="MODEL", help=f"any of {', '.join(MODELS)}; all by default")
    parser.add_argument("--gpu", action="append", choices=GPUS)
    parser.add_argument("--command-buffers", action="store_true")
    options = parser.parse_args()
    os.environ["JAXEPI_COMMAND_BUFFERS"] = str(int(options.command_buffers))
    rows = {}
    for name in options.models or MODELS:
        build, width = MODELS[name]
        runner = Runner(build(), Request(1, 100))
        for gpu in options.gpu or GPUS:
            target = TARGET.format(*GPUS[gpu], name=gpu)
            device = topologies.get_topology_desc(platform="cuda", topology="1x1x1", target_config=target).devices[0]
            start = time.perf_counter()
            stages, loop, world = compiled(runner, width, device)
            if name == "filter":
                parents = jax.ShapeDtypeStruct((width,), np.int32)
                executables.executable(None, lambda rows, *x: worlds.taken(x, rows), [parents, *world], device).result()
            kernels, waits = counted(loop.text())
            memory = max(each.memory for each in (*stages, loop))
            rows[name, gpu] = {"batch": width, "kernels": kernels, "waits": waits, "MB": round(memory / 1e6)}
            rows[name, gpu] |= {
                "estimate, MB": round(width * runner.bytes_per_run / 1e6),
                "compile, s": round(time.perf_counter() - start),
            }
            print(name, gpu, rows[name, gpu], file=sys.stderr, flush=True)
    table = pd.DataFrame(rows).T
    print(table.to_string())
    if table.loc[table.index.isin(["rsv", "covid", "si_vital", "filter"], level=0), "waits"].any():
        sys.exit("A usual step waits for the host.")


if __name__ == "__main__":
    main()
