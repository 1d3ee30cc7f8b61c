import importlib
import os
import subprocess
import sys
import tempfile

import numpy as np
import pytest

from chunkfinder.config.settings import ComputeSettings
from chunkfinder.engine.lifetime import open_engine
from chunkfinder.engine.progress import Progress

HEADER = "from chunkfinder.engine.jit import inner, kernel\n"
CALLEE = HEADER + "STEP = {}\n@inner\ndef shifted(x):\n    return x {} STEP\n"
CALLER = HEADER + (
    "import numpy as np\nfrom callee import shifted\n"
    "@kernel\ndef twice(x):\n    out = np.empty(1)\n    out[0] = 2 * shifted(x)\n    return out\n"
)


@pytest.fixture
def call(tmp_path, monkeypatch):
    """Import the kernel afresh and call it: its answer, and whether it was compiled."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    (tmp_path / "caller.py").write_text(CALLER)
    (tmp_path / "callee.py").write_text(CALLEE.format(1, "+"))

    def run():
        twice = importlib.import_module("caller").twice
        answer = twice(10)[0]
        del sys.modules["caller"], sys.modules["callee"]
        return answer, bool(twice.stats.cache_misses)

    return run


def test_a_change_in_another_file_or_a_damaged_file_compiles_again(call, tmp_path):
    assert [call(), call()] == [(22, True), (22, False)]
    (tmp_path / "callee.py").write_text(CALLEE.format(1, "-"))
    assert call() == (18, True)
    (tmp_path / "callee.py").write_text(CALLEE.format(3, "-"))
    assert call() == (14, True)
    [path] = tmp_path.rglob("*.nbc")
    content = np.fromfile(path, np.uint8)
    content[len(content) // 3] ^= 1
    content.tofile(path)
    assert [call(), call()] == [(14, True), (14, False)]


def test_an_unwritable_install_and_home_use_a_private_directory(call, tmp_path, monkeypatch):
    (tmp_path / "__pycache__").touch()  # permissions would not stop root
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "caller.py"))
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    assert [call(), call()] == [(22, True), (22, False)]
    (tmp_path / f"chunkfinder-kernels-{os.getuid()}").chmod(0o777)
    assert call() == (22, True)


def test_compiling_is_announced_on_the_first_run_only(call, tmp_path):
    progress, notes = Progress(), []
    progress.note = notes.append
    for _ in range(2):
        with open_engine(ComputeSettings(), tmp_path / "scratch", "", [], progress):
            call()
    assert len(notes) == 1


def test_processes_that_fill_the_cache_at_once(call, tmp_path):
    command = [sys.executable, "-B", "-c", "import caller; assert caller.twice(10)[0] == 22"]
    processes = [subprocess.Popen(command, cwd=tmp_path) for _ in range(3)]
    assert [process.wait() for process in processes] == [0, 0, 0]
    command[-1] += "; assert caller.twice.stats.cache_hits"
    subprocess.run(command, cwd=tmp_path, check=True)
