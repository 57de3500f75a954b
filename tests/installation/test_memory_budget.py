"""The budget under each kind of limit, with files that stand in for the kernel's."""

import subprocess
import sys

import pytest

from cvxpd.runtime import memory

resource = pytest.importorskip("resource")

MB = 2**20
UNLIMITED = 9223372036854771712


@pytest.fixture
def budget(tmp_path, monkeypatch):
    """In megabytes, on a machine that has 4,000."""
    monkeypatch.setattr(memory, "_PROCESS", tmp_path / "self")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path / "groups")
    monkeypatch.setattr(memory, "_machine_memory", lambda: 4000 * MB)

    def under(files, **limits):
        soft = {getattr(resource, name): limit * MB for name, limit in limits.items()}
        monkeypatch.setattr(resource, "getrlimit", lambda kind: (soft.get(kind, resource.RLIM_INFINITY), 0))
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n".replace("TOP", str(tmp_path)))
        return memory.memory_budget() / MB

    return under


LIMITED_TO_400 = {
    "v2 container": {"self/cgroup": "0::/", "groups/memory.max": 400 * MB},
    "v2 own group": {"self/cgroup": "0::/a/b", "groups/a/memory.max": 800 * MB, "groups/a/b/memory.max": 400 * MB},
    "v2 parent": {"self/cgroup": "0::/a/b", "groups/a/memory.max": 400 * MB, "groups/a/b/memory.max": "max"},
    "v2 throttle": {"self/cgroup": "0::/a:b", "groups/a:b/memory.high": 400 * MB, "groups/c/memory.max": MB},
    "v1 parent": {
        "self/cgroup": "5:cpu:/c\n4:blkio,memory:/a/b\n0::/",
        "groups/memory/a/memory.limit_in_bytes": 400 * MB,
        "groups/memory/a/b/memory.limit_in_bytes": UNLIMITED,
        "groups/memory/c/memory.limit_in_bytes": MB,
    },
    "v1 container": {"self/cgroup": "4:memory:/docker/1", "groups/memory/memory.limit_in_bytes": 400 * MB},
    "a branch mounted elsewhere": {
        "self/cgroup": "4:memory:/docker/1/job",
        "self/mountinfo": "1 0 8:1 / / rw - ext4 disk rw\n2 1 0:3 /docker/1 TOP/m rw shared:1 - cgroup none rw,memory",
        "m/job/memory.limit_in_bytes": 400 * MB,
    },
    "no list of groups": {"groups/memory.max": 400 * MB},
}


@pytest.mark.parametrize("case", LIMITED_TO_400)
def test_the_tightest_control_group_counts_even_if_it_is_set_later(budget, case):
    assert budget({}) == 1000
    assert budget(LIMITED_TO_400[case]) == 100


def test_files_that_say_nothing_set_no_limit(budget):
    assert budget({"self/cgroup": "nonsense\n", "groups/memory.max": "", "self/status": "Name:\ta b"}) == 1000


def test_what_is_mapped_already_is_taken_from_a_resource_limit(budget):
    status = {"self/status": f"Name:\tpython\nVmSize:\t{600 * 1024} kB\nVmData:\t{200 * 1024} kB"}
    assert budget(status, RLIMIT_AS=1000) == 100
    assert budget(status, RLIMIT_DATA=1000) == 200
    assert budget(status, RLIMIT_AS=500, RLIMIT_DATA=1000) == 0


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize(("limit", "used"), [("RLIMIT_AS", "VmSize"), ("RLIMIT_DATA", "VmData")])
def test_the_budget_can_be_allocated_under_a_real_limit(limit, used):
    script = f"""
import re, resource
from cvxpd.runtime.memory import affordable, memory_budget
assert affordable(5e6)
mapped = 1024 * int(re.search(r"{used}:\\s*(\\d+)", open("/proc/self/status").read())[1])
resource.setrlimit(resource.{limit}, (mapped + 10**8, resource.getrlimit(resource.{limit})[1]))
assert not affordable(5e6) and 2e7 < len(bytearray(int(memory_budget()))) < 3e7
"""
    subprocess.run([sys.executable, "-c", script], check=True)
