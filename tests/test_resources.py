"""Quotas and limits are honoured."""

import os
import resource

import numpy as np
import pytest
from references import FIG2

import seirs_fast as sf
from seirs_fast import _resources


@pytest.fixture
def container(tmp_path, monkeypatch):
    monkeypatch.setattr(_resources, "_CGROUPS", tmp_path)
    monkeypatch.setattr(_resources, "_OWN", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)

    def write(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text + "\n")

    return write


V1 = {"cgroup": "4:cpu,cpuacct:/docker/a\n3:memory:/docker/a", "cpu/cpu.cfs_period_us": "100000"}


@pytest.mark.parametrize(
    ("files", "cores"),
    [
        ({}, 64),
        ({"cgroup": "0::/", "cpu.max": "max 100000"}, 64),
        ({"cgroup": "0::/", "cpu.max": "250000 100000"}, 3),
        ({"cgroup": "0::/job/step", "job/cpu.max": "50000 100000"}, 1),
        ({**V1, "cpu/cpu.cfs_quota_us": "-1"}, 64),
        ({**V1, "cpu/cpu.cfs_quota_us": "400000"}, 4),
    ],
)
def test_a_cpu_quota_limits_the_cores(container, files, cores):
    container(files)
    assert _resources.cores() == cores


@pytest.mark.parametrize(
    "files",
    [
        {"cgroup": "0::/job/step", "job/memory.max": "123456789", "job/step/memory.max": "max"},
        {**V1, "memory/docker/a/memory.limit_in_bytes": "123456789"},
    ],
)
def test_a_groups_limit_bounds_the_memory(container, files):
    container(files)
    assert _resources.memory_bytes() == 123456789


def test_ulimit_bounds_the_memory_less_what_is_taken(container, monkeypatch):
    container({"statm": "1000 1 1 1 0 10 0"})
    limits = {resource.RLIMIT_AS: 10**8, resource.RLIMIT_DATA: resource.RLIM_INFINITY}
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (limits[kind],) * 2)
    assert _resources.memory_bytes() == 10**8 - 1000 * resource.getpagesize()


def test_a_summary_whose_bins_cannot_fit_is_refused(container):
    container({"cgroup": "0::/", "memory.max": str(16 * 10**9)})
    with pytest.raises(ValueError, match=r"1,000,000 output times take .* a shorter t_eval"):
        sf.monte_carlo(
            FIG2.model,
            sf.Histories.random(1000),
            10,
            t_eval=np.linspace(0, 10, 10**6),
            keep="summary",
        )
