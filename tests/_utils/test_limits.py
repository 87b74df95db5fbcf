"""The memory that cgroups and Slurm allow."""

import pytest

from mioflow_sc._utils import messages

MIB = 2**20


@pytest.fixture(autouse=True)
def _no_limits(tmp_path, monkeypatch):
    monkeypatch.setattr(messages, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(messages, "_CGROUPS", tmp_path)
    for name in ("MEM_PER_NODE", "MEM_PER_CPU", "CPUS_ON_NODE"):
        monkeypatch.delenv(f"SLURM_{name}", raising=False)


def assert_limit(size):
    messages.require_memory(0.49 * size, "This", "")
    with pytest.raises(MemoryError, match="this process may use"):
        messages.require_memory(0.51 * size, "This", "")


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("0::/job/step", {"job/step/memory.max": "max", "job/memory.max": 64 * MIB}),
        ("0::/outside/the/container", {"memory.max": 64 * MIB}),
        (
            "5:cpu:/other\n4:memory:/job",
            {"memory/job/memory.limit_in_bytes": 64 * MIB, "memory/other/memory.limit_in_bytes": 1},
        ),
    ],
)
def test_the_limit_of_a_cgroup(tmp_path, membership, files):
    for name, content in (files | {"membership": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    assert_limit(64 * MIB)


@pytest.mark.parametrize(
    "variables",
    [{"MEM_PER_NODE": "64"}, {"MEM_PER_NODE": "0", "MEM_PER_CPU": "16", "CPUS_ON_NODE": "4"}],
)
def test_the_limit_of_slurm(monkeypatch, variables):
    for name, value in variables.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert_limit(64 * MIB)
