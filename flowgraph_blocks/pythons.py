"""Ask a Python about GNU Radio in a process of its own, because a mismatched NumPy can crash the import."""

from __future__ import annotations

import json
import os
import shlex
import shutil
import subprocess
from dataclasses import dataclass
from pathlib import Path

_TIMEOUT = 120
_PROBE = """
import importlib.util, json, sys
def say(**facts):
    print("\\nddsdr-probe", json.dumps(facts), flush=True)
say(version="%d.%d" % sys.version_info[:2], has_gnuradio=bool(importlib.util.find_spec("gnuradio")))
import numpy
say(numpy=numpy.__version__)
from gnuradio import gr, blocks
blocks.vector_source_c(numpy.zeros(1, numpy.complex64))
say(gnuradio=gr.version())
from gnuradio.grc.core.Config import Config
say(block_folder=Config(version=gr.version(), prefs=gr.prefs()).hier_block_lib_dir)
"""


@dataclass(frozen=True)
class Python:
    """What one interpreter has. A field is None where the probe did not get that far."""

    executable: str
    failure: str
    version: str | None = None
    has_gnuradio: bool = False
    numpy: str | None = None
    gnuradio: str | None = None
    block_folder: str | None = None


def probe(executable: str) -> Python:
    output, failure = run_python(executable, _PROBE)
    facts = {}
    for line in output.splitlines():
        if line.startswith("ddsdr-probe "):
            facts.update(json.loads(line.partition(" ")[2]))
    return Python(executable, failure, **facts)


def run_python(executable: str, code: str) -> tuple[str, str]:
    """The code's output, and the last line of its failure, which is empty if there was none."""
    # Without the current folder on its path: a checkout there would hide a missing install.
    command = [executable, "-c", f"import sys; sys.path[:] = filter(None, sys.path)\n{code}"]
    try:
        done = subprocess.run(
            command, stdin=subprocess.DEVNULL, capture_output=True, errors="replace", timeout=_TIMEOUT
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        return "", getattr(error, "strerror", None) or f"no answer in {_TIMEOUT} s"
    if done.returncode == 0:
        return done.stdout, ""
    return done.stdout, (done.stderr.strip().splitlines() or [f"it ended with status {done.returncode}"])[-1]


def companion_python() -> str | None:
    """The interpreter that runs GNU Radio Companion and its flowgraphs, from the script's first line."""
    for name in ("gnuradio-companion", "grcc"):
        script = shutil.which(name)
        if script is None:
            continue
        with Path(script).open("rb") as file:
            line = os.fsdecode(file.readline(4096))
        if line.startswith("#!"):
            for word in shlex.split(line[2:]):
                if Path(word).name.lower().startswith("python"):
                    return shutil.which(word)
    return None
