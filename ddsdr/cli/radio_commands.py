"""The commands that send a pilot, record it and measure it, with a scenario's radios."""

from __future__ import annotations

import math
import shlex
from pathlib import Path

from ddsdr.errors import warn
from ddsdr.io.pilots.radios import PLACEHOLDER
from ddsdr.io.samples.recording import open_recording
from ddsdr.model.radios import RadioSetting
from ddsdr.model.scenario import Scenario, is_one_radar, radio_settings
from ddsdr.units import format_quantity

_LEAST_SECONDS, _LEAST_ROWS = 2.0, 20
_SHELL_OPERATORS = ("<", ">", "|", "&&")
_FLOWGRAPHS = "flowgraphs"
_BREAKS_A_SCRIPT = set('";')  # in a quoted name within a longer argument, which the tool itself splits


def measures_live(scenario: Scenario) -> bool:
    """Whether the commands measure with a flowgraph, and not from a recording."""
    radio = radio_settings(scenario)[1].radio
    return bool(radio.driver) and (is_one_radar(scenario) or not radio.record)


def radio_commands(scenario: Scenario, pilot_path: Path, transmit_path: Path) -> list[str]:
    """Headings, each followed by indented lines to type. A radio with no tool of its own gets a flowgraph."""
    sender, receiver = radio_settings(scenario)
    pilot = _argument(pilot_path)
    write = [
        "Add the blocks to GNU Radio, if you have not yet, and write the flowgraphs:",
        "  ddsdr gnuradio install",
        f"  ddsdr gnuradio examples --pilot {pilot} -o {_FLOWGRAPHS}",
    ]
    if is_one_radar(scenario) and measures_live(scenario):
        both = f"Transmit and measure what moves with one {sender.radio.label}, where you are licensed to:"
        return [*write, both, _run("transceive")]
    lines = [*dict.fromkeys(end.radio.note for end in (sender, receiver) if end.radio.note)]
    if measures_live(scenario) or (sender.radio.driver and not sender.radio.transmit):
        lines += write
    lines += _sending(scenario, sender, transmit_path)
    if measures_live(scenario):
        return [*lines, f"Meanwhile, measure with the {receiver.radio.label}:", _run("receive")]
    return lines + _recording(scenario, receiver, pilot)


def _run(flowgraph: str) -> str:
    return f"  grcc -r -o {_FLOWGRAPHS} {_FLOWGRAPHS}/{flowgraph}.grc"


def _sending(scenario: Scenario, setting: RadioSetting, transmit_path: Path) -> list[str]:
    radio = setting.radio
    licence = "" if radio.sound else ", into a cable or where you are licensed to"
    heading = f"Transmit with the {radio.label}{licence}:"
    data = transmit_path if radio.sound else transmit_path.with_suffix(".sigmf-data")
    if radio.transmit:
        with open_recording(transmit_path) as recording:
            samples = recording.length or 0
        return [heading, *_filled(radio.transmit, scenario, setting, data, samples, samples)]
    if radio.driver:
        return [heading, _run("transmit")]
    return [heading, f"  # with your own tool, loop {str(data)!r} {_tuning(scenario, setting)}"]


def _recording(scenario: Scenario, setting: RadioSetting, pilot: str) -> list[str]:
    radio, carrier = setting.radio, scenario.carrier or 0.0
    samples = math.ceil(max(_LEAST_SECONDS, _LEAST_ROWS * scenario.sampling().duration) * setting.rate)
    buffer, remark = min(samples, radio.buffer_samples or samples), ""
    if radio.leaves_gaps(setting.rate):
        samples, remark = buffer, " (one buffer: at this rate it leaves gaps between them)"
    # ddsdr reads the carrier, the rate and the datatype from a name of this form, whichever number is larger.
    tuning = f"{_plain(carrier)}Hz-{_plain(setting.rate)}Sps".replace(".", "_")
    suffix = radio.record_suffix or ("wav" if radio.sound else "cf32")
    capture = Path(f"capture.{suffix}" if radio.sound else f"capture-{tuning}.{suffix}")
    record = _filled(radio.record, scenario, setting, capture, samples, buffer)
    return [
        f"Meanwhile, record {format_quantity(samples / setting.rate, 's')} with the {radio.label}{remark}:",
        *(record or [f"  # with your own tool, write {capture} {_tuning(scenario, setting)}"]),
        *_measuring(scenario, f"  ddsdr estimate {capture} --pilot {pilot}"),
    ]


def _measuring(scenario: Scenario, estimate: str) -> list[str]:
    job = scenario.job
    if job is None or not job.two_way:
        return ["Measure:", f"{estimate} -o rows.csv"]
    echo = "the strongest echo, moving or not, against the direct path:"
    relative = f"{estimate} --paths 2 --relative-to-first-path -o rows.csv"
    if job.clock_error:  # on two clocks nothing stands still, so no clutter can be taken away
        return [f"Measure {echo}", relative]
    return ["Measure what moves:", f"{estimate} --remove-clutter -o rows.csv", f"Or {echo}", relative]


def _tuning(scenario: Scenario, setting: RadioSetting) -> str:
    """For a radio that is described with neither commands nor a driver."""
    words = f"at {_plain(setting.rate)} S/s"
    if not setting.radio.sound:
        words += f", tuned to {_plain(scenario.carrier or 0.0)} Hz"
    if setting.radio.filter_widths:
        words += f", with a filter of {_plain(setting.filter_width)} Hz"
    return words


def _filled(
    templates: tuple[str, ...],
    scenario: Scenario,
    setting: RadioSetting,
    file: Path,
    samples: int,
    buffer: int,
) -> list[str]:
    """Each template with its placeholders filled in. A file's name stays one word, whatever it holds."""
    values = {
        "file": _not_a_flag(file),
        "carrier": _plain(scenario.carrier or 0.0),
        "rate": _plain(setting.rate),
        "filter": _plain(setting.filter_width),
        "samples": str(samples),
        "buffer": str(buffer),
        "seconds": _plain(samples / setting.rate),
    }

    def typed(word: str) -> str:
        if '"{file}"' in word and _BREAKS_A_SCRIPT & set(values["file"]):
            warn(f"the {setting.radio.label}'s tool cannot take the name {file}; leave out ; and quotes")
        filled = PLACEHOLDER.sub(lambda found: values[found[1]], word)
        return word if word in _SHELL_OPERATORS else shlex.quote(filled)

    return ["  " + " ".join(map(typed, shlex.split(template))) for template in templates]


def _plain(number: float) -> str:
    return f"{number:.9f}".rstrip("0").rstrip(".") if number < 1e6 else f"{number:.0f}"


def _not_a_flag(path: Path) -> str:
    return f"./{path}" if str(path).startswith("-") else str(path)


def _argument(path: Path) -> str:
    return shlex.quote(_not_a_flag(path))
