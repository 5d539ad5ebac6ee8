"""The limits of containers and jobs, on folders laid out as the kernel's are."""

import os
import types

import psutil
import pytest

from jaxepi import machine

GB = 10**9
JOB = "system.slice/slurmstepd.scope/job_7"
OLD_JOB = "slurm/uid_1000/job_7"


@pytest.fixture
def lay_out(tmp_path, monkeypatch):
    """Makes control groups for a process of 1 GB, on a machine with 64 cores and 500 GB free."""
    monkeypatch.setattr(machine, "_CGROUPS", tmp_path)
    monkeypatch.setattr(machine, "_OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: types.SimpleNamespace(available=500 * GB))
    monkeypatch.setattr(psutil.Process, "memory_info", lambda _: types.SimpleNamespace(rss=GB))

    def made(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    return made


LAYOUTS = {
    "no groups": ({}, 64, 500),
    "no limits": ({"own": "0::/", "memory.max": "max", "cpu.max": "max 100000"}, 64, 500),
    "a container": ({"own": "0::/", "memory.max": 4 * GB, "cpu.max": "150000 100000"}, 2, 3),
    "a container that sees the host's path": (
        {"own": "4:memory:/docker/1f\n1:cpu,cpuacct:/docker/1f", "memory/memory.limit_in_bytes": 4 * GB}
        | {"cpu/cpu.cfs_quota_us": -1, "cpu/cpu.cfs_period_us": 100000},
        64,
        3,
    ),
    "a job with other tasks": (
        {"own": f"0::/{JOB}/step_0/user/task_0", f"{JOB}/step_0/user/task_0/memory.max": "max"}
        | {f"{JOB}/step_0/memory.max": 32 * GB, f"{JOB}/memory.max": 16 * GB, f"{JOB}/cpu.max": "400000 100000"}
        | {f"{JOB}/memory.stat": f"anon {6 * GB}\nfile {9 * GB}\ninactive_anon {GB}"},
        4,
        10,
    ),
    "a job in version 1": (
        {"own": f"4:memory:/{OLD_JOB}/step_0\n3:cpuset:/other\n2:cpu,cpuacct:/{OLD_JOB}\n0::/"}
        | {f"memory/{OLD_JOB}/memory.limit_in_bytes": 8 * GB, "memory/memory.limit_in_bytes": 2**63 - 4096}
        | {f"memory/{OLD_JOB}/memory.stat": f"rss 0\ntotal_rss {2 * GB}"}
        | {f"cpu/{OLD_JOB}/cpu.cfs_quota_us": 300000, f"cpu/{OLD_JOB}/cpu.cfs_period_us": 100000},
        3,
        6,
    ),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_the_tightest_limit_above_a_process_holds(name, lay_out):
    files, cores, free = LAYOUTS[name]
    lay_out(files)
    assert (machine.cores(), machine.free_memory()) == (cores, free * GB)


def test_a_limit_of_our_own_holds_within_its_block(lay_out):
    with machine.memory_limit(3 * GB):
        assert machine.free_memory() == 2 * GB
    assert machine.free_memory() == 500 * GB
