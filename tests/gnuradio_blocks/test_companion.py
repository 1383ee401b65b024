"""Install into an empty HOME, then compile and run the examples with Companion's own Python."""

import os
import re
import subprocess
import sys
from types import SimpleNamespace

import flowgraphs
import pytest
import yaml

from flowgraph_blocks.examples import FOLDER
from flowgraph_blocks.pythons import companion_python

# Runs the Qt example as its main() does, moves the sliders, and prints what reaches the plots.
DRIVE_QT = """
import sys, time
import numpy as np
from PyQt5 import Qt
from gnuradio import blocks
sys.path.insert(0, sys.argv[1])
import loopback_qt
application = Qt.QApplication([])
top = loopback_qt.loopback_qt()
delays, dopplers = blocks.vector_sink_f(), blocks.vector_sink_f()
top.connect(top.nanoseconds, delays)
top.connect(top.fewer_dopplers, dopplers)
top.start()
top.show()
for delay, doppler in ((1234.5, -3200), (4321.0, 6000)):
    top.set_delay_ns(delay)
    top.set_doppler(doppler)
    while len(delays.data()) < 300 or not np.all(np.abs(np.array(delays.data()[-300:]) - delay) < 10):
        application.processEvents()
        time.sleep(0.05)
    print(np.mean(delays.data()[-100:]), np.nanmean(dopplers.data()[-100:]))
top.stop()
top.wait()
"""


@pytest.fixture(scope="module")
def user(tmp_path_factory):
    """A user who has installed the blocks and compiled the examples, in an awkwardly named HOME."""
    home = tmp_path_factory.mktemp("user") / "Zoë's ${home} 100%"
    home.mkdir()
    kept = {
        name: value for name, value in os.environ.items() if not name.startswith(("GRC_", "XDG_", "PYTHON"))
    }
    environment = {**kept, "HOME": str(home), "QT_QPA_PLATFORM": "offscreen"}

    def shell(*command, status=0):
        done = subprocess.run(
            command,
            env=environment,
            cwd=home,
            capture_output=True,
            text=True,
            timeout=flowgraphs.HANG_SECONDS,
        )
        assert done.returncode == status, done.stdout + done.stderr
        return done.stdout + done.stderr

    def ddsdr(*arguments, status=0):
        return shell(sys.executable, "-m", "ddsdr", "gnuradio", *arguments, status=status)

    ddsdr("install")
    ddsdr("examples")
    examples = home / "ddsdr-examples"
    compiled = shell("grcc", "-o", examples, *sorted(examples.glob("*.grc")))
    return SimpleNamespace(shell=shell, ddsdr=ddsdr, home=home, examples=examples, compiled=compiled)


def test_every_example_compiles(user):
    sources = sorted(FOLDER.glob("*.grc"))
    assert len(sources) == 5
    for source in sources:
        compile((user.examples / f"{source.stem}.py").read_text(), source.stem, "exec")
        assert ("NOT RUN ON HARDWARE" in source.read_text()) == source.stem.startswith("soapy")
    assert not re.search(r"(?i)error|ddsdr_\w+\.block\.yml", user.compiled)


@pytest.mark.parametrize(("name", "periods"), [("loopback", 2000), ("recording", 1000)])
def test_the_headless_examples_find_the_truth(user, name, periods):
    printed = user.shell(companion_python(), user.examples / f"{name}.py")
    values = dict(re.findall(r"(?m)^(\w+) +(\S+)", printed))
    assert int(values["locked"]) >= periods - 3
    assert float(values["delay"]) == pytest.approx(1234.5, abs=0.3)
    assert float(values["Doppler"]) == pytest.approx(-3210, abs=100)


def test_the_qt_example_follows_its_sliders(user):
    printed = user.shell(companion_python(), "-c", DRIVE_QT, user.examples)
    before, after = ([float(word) for word in line] for line in re.findall(r"(?m)^([\d.]+) (\S+)$", printed))
    assert (before[0], after[0]) == pytest.approx((1234.5, 4321.0), abs=0.5)
    assert (before[1], after[1]) == pytest.approx((-3200, 6000), abs=200)


def test_companion_checks_the_parameters(user):
    flowgraph = yaml.safe_load((user.examples / "loopback.grc").read_text())
    wrong = {"source": {"pilot": ""}, "channel": {"delay": "30"}, "estimator": {"pfa": "2"}}
    for block in flowgraph["blocks"]:
        block["parameters"].update(wrong.get(block["name"], {}))
    (user.home / "wrong.grc").write_text(yaml.safe_dump(flowgraph))
    printed = user.shell("grcc", "wrong.grc", status=1)
    assert all(check in printed for check in ("len(pilot) > 0", "abs(delay)", "0 < pfa < 1"))


def test_doctor_follows_the_install_and_uninstall_undoes_it(user):
    assert "loads the blocks" in user.ddsdr("doctor")
    (locator,) = user.home.rglob("locate_ddsdr.py")
    locator.write_text("")
    assert "another version" in user.ddsdr("doctor", status=2)
    assert "Removed" in user.ddsdr("uninstall")
    assert not locator.parent.exists()
    user.ddsdr("install")
