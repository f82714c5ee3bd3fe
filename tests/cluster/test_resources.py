"""Cores and memory follow the allocation or container."""

import os

import pytest
from scenes import acquire, make_run

from shard_nipype.cluster.resources import estimate
from shard_nipype.machine import available_cores, available_memory

GIB = 2**30


@pytest.fixture
def system(tmp_path, monkeypatch):
    """Lays out files of a machine with 64 cores and 256 GiB."""
    for name in [name for name in os.environ if name.startswith("SLURM_")]:
        monkeypatch.delenv(name)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(os, "sysconf", {"SC_PHYS_PAGES": 64 * 2**20, "SC_PAGE_SIZE": 4096}.get)

    def lay_out(membership, files):
        files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
        for name, text in (files | {"proc/self/cgroup": membership}).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")
        return available_cores(tmp_path), available_memory(tmp_path) / GIB

    return lay_out


def test_no_limit(system):
    assert system("0::/", {"cpu.max": "max 100000", "memory.max": "max"}) == (64, 256)


def test_cgroup_2_takes_a_parents_limit(system):
    files = {"job/cpu.max": "250000 100000", "job/memory.max": 8 * GIB, "job/a/memory.max": "max"}
    assert system("0::/job/a", files) == (3, 8)


def test_cgroup_1_in_a_container_that_sees_the_hosts_path(system):
    files = {
        "cpu,cpuacct/cpu.cfs_quota_us": 400000,
        "cpu,cpuacct/cpu.cfs_period_us": 100000,
        "memory/memory.limit_in_bytes": 2 * GIB,
    }
    assert system("4:memory:/docker/abc\n2:cpu,cpuacct:/docker/abc", files) == (4, 2)


def test_cgroup_1_without_limits(system):
    files = {
        "cpu/cpu.cfs_quota_us": -1,
        "cpu/cpu.cfs_period_us": 100000,
        "memory/memory.limit_in_bytes": 9223372036854771712,
    }
    assert system("4:memory:/\n2:cpu:/", files) == (64, 256)


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        ({"CPUS_PER_TASK": "4", "CPUS_ON_NODE": "8", "MEM_PER_NODE": "6144"}, (4, 6)),
        ({"CPUS_ON_NODE": "2", "MEM_PER_CPU": "2048"}, (2, 4)),
        ({"CPUS_ON_NODE": "128", "MEM_PER_NODE": "0"}, (64, 256)),
    ],
)
def test_slurm_allocation(system, monkeypatch, variables, expected):
    for name, value in variables.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert system("0::/", {}) == expected


@pytest.mark.parametrize(("volumes", "gib", "seconds"), [(1000, 0.47, 19), (4000, 1.14, 73)])
def test_the_estimate_covers_a_long_scan(volumes, gib, seconds):
    """What `benchmarks/long_scans.py` measured."""
    run = make_run((20, 22, 16), ((0, 1), (1000, 9)))
    needs = estimate(acquire(run.with_volumes([*range(10)] * (volumes // 10)), order=8).scan)
    assert gib < needs.memory / GIB < 2 * gib
    assert seconds < needs.cpu_seconds < 2 * seconds
