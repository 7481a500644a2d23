"""The memory limit under containers and batch schedulers."""

import pytest

from jaxeda._core import memory

V1 = "36 32 0:33 {} /sys/fs/cgroup/memory rw shared:9 - cgroup cgroup rw,memory\n"
V2 = "42 32 0:39 / /sys/fs/cgroup{} rw - cgroup2 cgroup2 rw\n"


@pytest.mark.parametrize(
    ("groups", "mounts", "files"),
    [
        (
            "0::/slurm/job/step\n",
            V2.format(""),
            {"slurm/job/step/memory.max": "max", "slurm/job/memory.max": 5, "slurm/memory.max": 7},
        ),
        (
            "5:cpu:/other\n4:memory:/job/step\n0::/other\n",
            V1.format("/") + V2.format("/unified"),
            {
                "memory/job/step/memory.limit_in_bytes": 2**63 - 4096,
                "memory/job/memory.limit_in_bytes": 5,
                "memory/other/memory.limit_in_bytes": 1,
            },
        ),
        (
            "4:memory:/docker/id/job\n",
            V1.format("/docker/id") + V1.format("/elsewhere"),
            {"memory/job/memory.limit_in_bytes": 5, "memory/memory.limit_in_bytes": 7},
        ),
        (None, None, {"memory.max": 5}),
    ],
    ids=["version 2", "version 1", "in a container", "without proc"],
)
def test_the_least_limit_of_a_cgroup_and_its_ancestors(groups, mounts, files, tmp_path):
    files = {f"sys/fs/cgroup/{name}": f"{limit}\n" for name, limit in files.items()}
    if groups:
        files |= {"proc/self/cgroup": groups, "proc/self/mountinfo": mounts}
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert min(memory._cgroup_limits(tmp_path)) == 5


def test_a_cgroups_limit_is_counted(monkeypatch):
    monkeypatch.setattr(memory, "_cgroup_limits", lambda _: [7, 5])
    assert memory.host_bytes.__wrapped__() == 5
