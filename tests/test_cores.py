"""The cores that a container's quota leaves."""

import pytest

from gee_jax import _cores

GROUPS = {
    "version 2": ("0::/\n", {"cpu.max": "150000 100000\n"}, (2,)),
    "no quota": ("0::/\n", {"cpu.max": "max 100000\n"}, ()),
    "nested": ("0::/a/b\n", {"a/b/cpu.max": "800 100", "a/cpu.max": "5 100"}, (8, 1)),
    "version 1": (
        "4:cpuset:/\n3:cpu,cpuacct:/docker/id\n",
        {"cpu/cpu.cfs_quota_us": "300000\n", "cpu/cpu.cfs_period_us": "100000\n"},
        (3,),
    ),
    "version 1, no quota": (
        "3:cpu:/\n",
        {"cpu/cpu.cfs_quota_us": "-1\n", "cpu/cpu.cfs_period_us": "100000\n"},
        (),
    ),
    "nonsense": ("what\n", {"cpu.max": "1 0"}, ()),
}


@pytest.mark.parametrize("name", GROUPS)
def test_the_quotas_are_read(name, tmp_path):
    membership, files, expected = GROUPS[name]
    files = {f"sys/fs/cgroup/{path}": text for path, text in files.items()}
    for path, text in (files | {"proc/self/cgroup": membership}).items():
        (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / path).write_text(text)
    assert _cores._quotas(tmp_path) == expected


def test_the_smallest_quota_limits_the_cores(monkeypatch, tmp_path):
    assert _cores._quotas(tmp_path) == ()
    monkeypatch.setattr(_cores, "_quotas", lambda root: (4096, 1))
    assert _cores.usable_cores() == 1
