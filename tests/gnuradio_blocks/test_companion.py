"""Install into an empty HOME, then compile and run the examples with Companion's own Python."""

import re
import sys
from pathlib import Path

import flowgraphs  # noqa: F401  (skips this module where GNU Radio is missing)
import numpy as np
import pytest
import yaml

from flowgraph_blocks.examples import FOLDER
from flowgraph_blocks.pythons import companion_python

# Runs a Qt example as its main() does, moves two sliders, and prints what then reaches the two plots.
DRIVE_QT = """
import importlib, sys, time
import numpy as np
from PyQt5 import Qt
from gnuradio import blocks
folder, name, plotted, sliders, settings, rows, near = sys.argv[1:3] + list(map(eval, sys.argv[3:]))
sys.path.insert(0, folder)
application = Qt.QApplication([])
top = getattr(importlib.import_module(name), name)()
sinks = blocks.vector_sink_f(), blocks.vector_sink_f()
for (block, port), sink in zip(plotted, sinks):
    top.connect((getattr(top, block), port), sink)
top.start()
top.show()
for values in settings:
    for slider, value in zip(sliders, values):
        getattr(top, "set_" + slider)(value)
    while np.count_nonzero(np.abs(np.array(sinks[0].data()[-3 * rows :]) - values[0]) < near) < 3 * rows:
        assert top.estimator.error is None
        application.processEvents()
        time.sleep(0.05)
    print(*(np.nanmean(sink.data()[-rows:]) for sink in sinks))
top.stop()
top.wait()
"""


def test_every_example_compiles(user):
    sources = sorted(FOLDER.glob("*.grc"))
    assert len(sources) == 6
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


def test_the_guides_python_prints_what_it_says(user):
    (page,) = (Path(__file__).parents[2] / "docs").rglob("gnuradio.md")
    (code,) = re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)
    promised = re.search(r"# (\S+) m, (\S+) m/s", code).groups()
    printed = user.shell(sys.executable, "-c", code).split()
    assert np.array(printed, float) == pytest.approx(np.array(promised, float), abs=0.1)


def test_the_tagger_and_the_estimators_options_compile_and_run(user):
    flowgraph = yaml.safe_load((user.examples / "loopback.grc").read_text())
    flowgraph["options"]["parameters"]["id"] = "options"
    estimator = next(block for block in flowgraph["blocks"] if block["name"] == "estimator")
    estimator["parameters"].update(first_path="True", interval="1e-3", carrier="9e8", two_way="True")
    for name, parameters in (
        ("by_samples", {"symbols": "[1j ** (n * n // 3) for n in range(32)]"}),
        ("by_file", {"given_as": "file", "pilot": "pilot"}),
    ):
        tagger = {"name": name, "id": "ddsdr_preamble_tagger", "parameters": parameters}
        flowgraph["blocks"] += [tagger | {"states": estimator["states"]}]
        flowgraph["connections"].append(["head", "0", name, "0"])
    head = {"name": "head", "id": "blocks_head", "parameters": {"num_items": "2000"}}
    flowgraph["blocks"].append(head | {"states": estimator["states"]})
    flowgraph["connections"].append(["channel", "0", "head", "0"])
    (user.home / "options.grc").write_text(yaml.safe_dump(flowgraph))
    user.shell("grcc", "-o", user.home, "options.grc")
    printed = user.shell(companion_python(), "options.py")
    assert "error" not in printed.lower()
    assert float(re.search(r"(?m)^delay +(\S+)", printed)[1]) == pytest.approx(1234.5, abs=0.3)


def driven(user, name, *arguments):
    printed = user.shell(companion_python(), "-c", DRIVE_QT, user.examples, name, *map(repr, arguments))
    return np.array(re.findall(r"(?m)^([\d.]+) (\S+)$", printed), float)


def test_the_qt_example_follows_its_sliders(user):
    settings, plotted = [(1234.5, -3200), (8000.0, 6000)], [("nanoseconds", 0), ("estimator", 1)]
    got = driven(user, "loopback_qt", plotted, ["delay_ns", "doppler"], settings, 100, 10)
    assert np.all(np.abs(got - settings) < [0.5, 200])


def test_the_radar_example_finds_its_target_under_the_leak(user):
    settings, plotted = [(1234.0, -12.3), (2718.0, 31.4)], [("estimator", 8), ("estimator", 9)]
    got = driven(user, "radar", plotted, ["target_range", "target_speed"], settings, 8, 5)
    assert np.all(np.abs(got - settings) < [0.5, 0.05])


def test_a_pilot_with_no_radio_gets_no_radios_flowgraphs(user, cli):
    assert "names no radio" in cli("gnuradio", "examples", "--pilot", user.examples / "pilot").err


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
