import subprocess
import sys

import numba
import numpy as np
import pytest

from canopyslope.methods.kernel import inner, kernel

HEAD = "from canopyslope.methods.kernel import kernel\n"


def test_a_cached_kernel_follows_a_change_two_files_away(tmp_path):
    package = tmp_path / "mine"
    package.mkdir()
    (package / "__init__.py").touch()
    (package / "middle.py").write_text(
        HEAD + "from mine.low import STEP\n@kernel\ndef up(x): return x + STEP"
    )
    (package / "top.py").write_text(
        HEAD + "from mine import middle\n@kernel\ndef climb(x): return middle.up(x)"
    )

    def answer_and_cache_hits(step):
        (package / "low.py").write_text(f"STEP = {step}")
        script = "from mine.top import climb; print(climb(10), len(climb.stats.cache_hits))"
        return subprocess.check_output([sys.executable, "-B", "-c", script], cwd=tmp_path, text=True).split()

    assert [answer_and_cache_hits(step) for step in (1, 1, 2)] == [["11", "0"], ["11", "1"], ["12", "0"]]


def test_numba_still_compiles_inner_steps_without_its_runtime():
    """`inner` rests on Numba's private option _nrt. Without the runtime, no array can be made."""

    def first(cells):
        return cells[0]

    def fresh(count):
        return np.zeros(count)

    assert inner(first)(np.array([7.0])) == 7
    assert len(kernel(lambda count: np.zeros(count))(3)) == 3
    with pytest.raises((numba.NumbaError, RuntimeError)):
        inner(fresh)(3)


@pytest.mark.skipif(sys.platform == "win32", reason="it has no limit on file size")
def test_a_kernel_runs_when_its_cache_has_no_room(tmp_path):
    (tmp_path / "mine.py").write_text(HEAD + "@kernel\ndef up(x): return x + 1")
    script = "import mine, resource; resource.setrlimit(resource.RLIMIT_FSIZE, (9, 9)); print(mine.up(1))"
    assert subprocess.check_output([sys.executable, "-B", "-c", script], cwd=tmp_path, text=True) == "2\n"
