import importlib.util
import subprocess
import sys

import numba
import pytest

import ddsdr
from ddsdr.receiver import compiled


def test_having_nowhere_to_keep_compiled_code_is_said(tmp_path, monkeypatch):
    (tmp_path / "loop.py").write_text("def double(x):\n    return 2 * x\n")
    (tmp_path / "__pycache__").write_text("a file, so that no folder can be made")
    for name in ("HOME", "XDG_CACHE_HOME"):
        monkeypatch.setenv(name, str(tmp_path / "__pycache__"))
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    spec = importlib.util.spec_from_file_location("loop", tmp_path / "loop.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    compiled._warn_of_no_cache.cache_clear()
    with pytest.warns(ddsdr.DdsdrWarning, match="NUMBA_CACHE_DIR"):
        assert compiled.entry(module.double)(21) == 42


def test_compiling_is_said_once_and_loading_is_not(tmp_path):
    (tmp_path / "loop.py").write_text("def double(x):\n    return 2 * x\n")
    program = (
        "import loop; from ddsdr.receiver import compiled; loop.double.__module__ = 'ddsdr.loop'; "
        "import sys; sys.modules['ddsdr.loop'] = loop; "
        "double = compiled.entry(loop.double); double(1), double(1.5)"
    )
    runs = [
        subprocess.run([sys.executable, "-c", program], cwd=tmp_path, capture_output=True, text=True)
        for _ in "ab"
    ]
    assert [(run.returncode, run.stderr.count("compiling the receiver")) for run in runs] == [(0, 1), (0, 0)]
