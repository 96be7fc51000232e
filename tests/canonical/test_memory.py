import subprocess
import sys

import pytest

from ocp.canonical.memory import cgroup_limits


@pytest.mark.parametrize(
    ("line", "files"),
    [
        ("0::/jobs/mine", {"jobs/mine/memory.max": "max", "jobs/memory.max": "700", "others/memory.max": "5"}),
        ("4:cpu,memory:/jobs/mine", {"memory/jobs/mine/memory.limit_in_bytes": "700", "cpu/memory.max": "5"}),
        ("4:memory:/docker/unseen", {"memory/memory.limit_in_bytes": "700"}),
    ],
)
def test_the_limits_of_enclosing_control_groups_are_found(line, files, tmp_path):
    for name, text in (files | {"memberships": f"{line}\n3:pids:/others\n"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert cgroup_limits(tmp_path / "memberships", tmp_path) == [700]
    assert cgroup_limits(tmp_path / "missing", tmp_path) == []


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces it")
def test_a_limit_on_data_is_seen():
    code = "import resource as r; r.setrlimit(r.RLIMIT_DATA, (2**30,) * 2); "
    code += "import ocp.canonical.memory as m; print(m.available())"
    assert 0 < float(subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stdout) < 2**30
