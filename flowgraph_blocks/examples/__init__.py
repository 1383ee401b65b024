"""The example flowgraphs, and the pilots and recording that they play."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path

import yaml

from ddsdr.design import design_pilot
from ddsdr.errors import InputError
from ddsdr.io.atomic import atomic_path, check_output
from ddsdr.io.pilots.files import write_pilot
from ddsdr.io.pilots.scenarios import load_scenario
from ddsdr.io.samples.sigmf_writer import write_recording
from ddsdr.model.pilot import Pilot
from ddsdr.model.radio_limits import require_band_fits, warn_of_gaps
from ddsdr.model.scenario import is_one_radar, radio_settings
from ddsdr.simulation.capture import simulate
from flowgraph_blocks.examples.editing import Flowgraph, set_value
from flowgraph_blocks.examples.radios import add_transmitter, set_up_receiver, set_up_transmitter

FOLDER = Path(__file__).parent
_SCENARIOS = {
    "pilot": FOLDER / "scenario.yml",
    "hackrf": FOLDER / "hackrf.yml",
    "radar": FOLDER / "radar.yml",
}
_FILE_PARAMETERS = ("pilot", "capture", "rows")
_RADIO_ENDS = (("transmit", set_up_transmitter), ("receive", set_up_receiver))
_RATE, _DELAY, _DOPPLER, _SNR_DB, _PERIODS = 20e6, 1.2345e-6, -3210.0, 20.0, 1000


def copy_examples(folder: Path, *, force: bool = False) -> list[Path]:
    """Write the examples to `folder`, ready to run from any working folder. Gives the flowgraphs' paths."""
    flowgraphs = {source.stem: _read(source.stem) for source in sorted(FOLDER.glob("*.grc"))}
    names = [*(f"{name}.grc" for name in flowgraphs), *(source.name for source in _SCENARIOS.values())]
    _make_room(folder, [*names, *_pairs(*_SCENARIOS, "capture")], force)
    pilots = {name: design_pilot(load_scenario(source)) for name, source in _SCENARIOS.items()}
    for name, source in _SCENARIOS.items():
        write_pilot(folder / name, pilots[name], force=force)
        _write(folder / source.name, source.read_text(encoding="ascii"))
    _write_capture(folder, pilots["pilot"], force)
    flowgraphs |= {
        f"soapy_{end}": flowgraph for end, flowgraph in _radio_flowgraphs(pilots["hackrf"]).items()
    }
    return [_write_flowgraph(folder, name, flowgraph) for name, flowgraph in flowgraphs.items()]


def write_radio_flowgraphs(
    folder: Path, pilot: Pilot, inputs: Iterable[Path] = (), *, force: bool = False
) -> list[Path]:
    """Write transmit.grc and receive.grc for the pilot's own radios, with a copy of the pilot.

    A radar on one device gets only transceive.grc, since two programs cannot share it. An end whose radio
    has no driver gets none.
    """
    flowgraphs = _radio_flowgraphs(pilot)
    for end, flowgraph in flowgraphs.items():
        flowgraph["options"]["parameters"]["id"] = end
        set_value(flowgraph, "pilot", "radio-pilot.sigmf-meta")
    names = [*(f"{end}.grc" for end in flowgraphs), *_pairs("radio-pilot")]
    _make_room(folder, names, force, list(inputs))
    write_pilot(folder / "radio-pilot", pilot, force=force)
    return [_write_flowgraph(folder, end, flowgraph) for end, flowgraph in flowgraphs.items()]


def _radio_flowgraphs(pilot: Pilot) -> dict[str, Flowgraph]:
    scenario = pilot.scenario
    if scenario is None or scenario.radio is None:
        raise InputError(
            "the pilot names no radio; design it from a scenario with a line like 'radio: hackrf'"
        )
    require_band_fits(scenario)  # a pilot from an earlier release was not held to every limit
    flowgraphs = {}
    for (end, set_up), setting in zip(_RADIO_ENDS, radio_settings(scenario), strict=True):
        if setting.radio.driver:
            flowgraphs[end] = _read(f"soapy_{end}")
            set_up(flowgraphs[end], pilot, setting)
    if not flowgraphs:
        label = scenario.radio.receiver.label
        raise InputError(f"the {label} has no driver; give it one, such as 'driver: airspy'")
    if "receive" in flowgraphs:
        warn_of_gaps(scenario, streaming=True)
    if is_one_radar(scenario):
        add_transmitter(flowgraphs["receive"], flowgraphs["transmit"])
        return {"transceive": flowgraphs["receive"]}
    return flowgraphs


def _pairs(*stems: str) -> list[str]:
    return [f"{stem}.sigmf-{part}" for stem in stems for part in ("meta", "data")]


def _make_room(folder: Path, names: list[str], force: bool, inputs: Iterable[Path] = ()) -> None:
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file; name a folder for the examples")
    if folder.resolve() == FOLDER.resolve():
        raise InputError(f"{folder} holds ddsdr's own examples; name another folder")
    for name in names:
        if (folder / name).exists() and not force:
            raise InputError(f"{folder / name} exists; name another folder, or replace it with --force")
    folder.mkdir(parents=True, exist_ok=True)
    for name in names:
        check_output(folder / name, inputs, force=force)


def _write_capture(folder: Path, pilot: Pilot, force: bool) -> None:
    write_recording(
        folder / "capture",
        simulate(pilot, delay=_DELAY, doppler=_DOPPLER, snr_db=_SNR_DB, periods=_PERIODS, sample_rate=_RATE),
        _RATE,
        description=f"Simulated: delay {_DELAY:g} s, Doppler {_DOPPLER:g} Hz, SNR {_SNR_DB:g} dB",
        force=force,
    )


def _read(name: str) -> Flowgraph:
    return dict(yaml.safe_load((FOLDER / f"{name}.grc").read_text(encoding="ascii")))


def _write_flowgraph(folder: Path, name: str, flowgraph: Flowgraph) -> Path:
    for block in flowgraph["blocks"]:
        if block["id"] == "parameter" and block["name"] in _FILE_PARAMETERS:
            block["parameters"]["value"] = ascii(str(folder.resolve() / block["parameters"]["value"]))
    return _write(folder / f"{name}.grc", yaml.safe_dump(flowgraph, sort_keys=False))


def _write(path: Path, text: str) -> Path:
    with atomic_path(path) as temporary:
        temporary.write_text(text, encoding="ascii")
    return path
