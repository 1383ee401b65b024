"""`ddsdr design --site`: the pilots that a site file names, and each node's commands in their order."""

from __future__ import annotations

import argparse
import math
from dataclasses import replace
from pathlib import Path

from ddsdr.cli import DONE
from ddsdr.cli.design_report import derived_keys, pilot_report
from ddsdr.cli.options.export import check_output_from, write_from
from ddsdr.cli.radio_commands import _argument, _filled, _plain, _tuning
from ddsdr.design.pilot_sets import design_pilot_set, for_a_site, worst_cross_db
from ddsdr.errors import InputError, warn
from ddsdr.experiments.progress import progress_bar
from ddsdr.io.atomic import check_output
from ddsdr.io.pilots.files import write_pilot
from ddsdr.io.pilots.radio_files import radio_format, transmit_name
from ddsdr.io.samples.recording import open_recording
from ddsdr.io.samples.sigmf_writer import check_pair, pair_paths
from ddsdr.io.samples.wav_writer import names_wav
from ddsdr.io.sites import load_site
from ddsdr.model.pilot import Pilot
from ddsdr.model.radios import RadioSetting
from ddsdr.model.scenario import Scenario, radio_settings
from ddsdr.model.site import Node, Site
from ddsdr.units import format_quantity

_SECONDS_FOR_EACH, _LEAST_ROWS = 4.0, 20  # to start each program by hand; and to measure once all are on
_SIGMF = (".sigmf", ".sigmf-meta", ".sigmf-data")


def design_for_site(args: argparse.Namespace, scenario: Scenario, inputs: list[Path]) -> int:
    for flag, value in (("-o", args.output), ("--gnuradio-block", args.gnuradio_block)):
        if value is not None:
            raise InputError(f"{flag} does not go with --site, whose file names the pilots; leave it out")
    site, scenario, inputs = load_site(args.site), for_a_site(scenario), [*inputs, Path(args.site)]
    outputs = {
        node.name: argparse.Namespace(**vars(args) | {"output": str(node.pilot)}) for node in site.senders
    }
    _check_names(site, scenario, outputs, inputs)
    if scenario.reasons:  # now, because they explain a design that fails
        print("\n".join(derived_keys(scenario)), end="\n\n", flush=True)
    with progress_bar(None, " steps", True) as bar:
        bar.set_description_str("designing", refresh=False)
        pilots = design_pilot_set(scenario, len(outputs), bar.update)
        report = pilot_report(pilots[0], scenario, bar.update)
    paragraphs = [lines for lines in report if not lines[0].startswith("Clocks")]  # at a site they cancel
    written = [
        f"{len(pilots)} such pilots, whose cross-correlation over many periods is at most "
        f"{worst_cross_db(pilots, scenario):.1f} dB:"
    ]
    sent = {}
    for (name, output), pilot in zip(outputs.items(), pilots, strict=True):
        paths = [write_from(output, replace(pilot, name=pilot.name or name), inputs)]
        if scenario.radio is not None:
            sent[name] = _write_for_radio(pilot, scenario, output, inputs)
            paths.append(sent[name])
        written.append(f"  {name}: wrote {' and '.join(map(str, paths))}")
    paragraphs += [written, *([_commands(scenario, site, Path(args.site), sent)] if sent else [])]
    print("\n\n".join("\n".join(lines) for lines in paragraphs))
    return DONE


def _check_names(
    site: Site, scenario: Scenario, outputs: dict[str, argparse.Namespace], inputs: list[Path]
) -> None:
    taken = {pair_paths(str(node.capture))[0].resolve(): f"{node.name}'s capture" for node in site.recorders}
    for name, output in outputs.items():
        if Path(output.output).suffix.lower() in (".wav", ".yaml", ".yml"):
            raise InputError(
                f"nodes.{name}.pilot will be a SigMF pair, which carries the job; leave its extension off"
            )
        check_output_from(output, inputs)
        files = [output.output]
        if scenario.radio is not None:
            files.append(transmit_name(output.output, scenario.radio.transmitter))
            (check_output if names_wav(files[1]) else check_pair)(files[1], inputs, force=output.force)
        for path in (pair_paths(file)[0].resolve() for file in files):
            if path in taken:
                raise InputError(
                    f"nodes.{name}.pilot would replace {taken[path]}; give each file its own name"
                )
            taken[path] = f"{name}'s pilot"
    for node in site.recorders if scenario.radio is not None else []:
        assert scenario.radio is not None and node.capture is not None
        sound = scenario.radio.receiver.sound
        if names_wav(node.capture) != sound or node.capture.suffix.lower() in _SIGMF:
            form = "sound; end its name in .wav" if sound else "raw samples; leave its extension off"
            raise InputError(f"nodes.{node.name}.capture will be {form}")


def _write_for_radio(
    pilot: Pilot, scenario: Scenario, output: argparse.Namespace, inputs: list[Path]
) -> Path:
    sender = radio_settings(scenario)[0]
    form = radio_format(pilot, sender.radio, sender.rate)
    form["backoff_db"] += output.backoff_db
    return write_pilot(
        transmit_name(output.output, sender.radio), pilot, **form, inputs=inputs, force=output.force
    )


def _commands(scenario: Scenario, site: Site, site_path: Path, sent: dict[str, Path]) -> list[str]:
    """All settings come first, since one that changes during a capture would break it."""
    sender, receiver = radio_settings(scenario)
    starts = len(site.recorders) + len(site.senders)
    seconds = _SECONDS_FOR_EACH * starts + _LEAST_ROWS * scenario.sampling().duration
    _warn_of_limits(site, sender, receiver)
    recording = {
        node.name: _recording(scenario, receiver, node, math.ceil(seconds)) for node in site.recorders
    }
    sending = {node.name: _sending(scenario, sender, node, sent[node.name]) for node in site.senders}
    settings = {
        node.name: [*recording.get(node.name, [])[:-1], *sending.get(node.name, [])[:-1]]
        for node in site.nodes
    }
    licence = "" if sender.radio.sound else ", into a cable or where you are licensed to"
    steps = {
        "Set the radios up:": settings,
        f"Start every recorder. Each runs for {math.ceil(seconds)} s:": {
            n: each[-1:] for n, each in recording.items()
        },
        f"Then start the transmitters, one by one{licence}:": {n: each[-1:] for n, each in sending.items()},
    }
    lines = [*dict.fromkeys(end.radio.note for end in (sender, receiver) if end.radio.note)]
    for heading, by_node in steps.items():
        typed = [line for name, own in by_node.items() if own for line in (f"  # on {name}", *own)]
        lines += [heading, *typed] if typed else []
    flags = ""
    if not receiver.radio.sound:
        flags = f" --datatype {receiver.radio.record_suffix or 'cf32'} --sample-rate {_plain(receiver.rate)}"
    return [
        *lines,
        "Bring the captures together, and measure:",
        f"  ddsdr locate {_argument(site_path)}{flags}",
    ]


def _recording(scenario: Scenario, setting: RadioSetting, node: Node, seconds: float) -> list[str]:
    assert node.capture is not None
    samples = math.ceil(seconds * setting.rate)
    buffer = min(samples, setting.radio.buffer_samples or samples)
    typed = _filled(setting.radio.record, scenario, setting, node.capture, samples, buffer)
    return typed or [
        f"  # with your own tool, write {str(node.capture)!r} as cf32 {_tuning(scenario, setting)}"
    ]


def _sending(scenario: Scenario, setting: RadioSetting, node: Node, path: Path) -> list[str]:
    radio, data = setting.radio, path if setting.radio.sound else path.with_suffix(".sigmf-data")
    if radio.transmit:
        with open_recording(path) as recording:
            samples = recording.length or 0
        return _filled(radio.transmit, scenario, setting, data, samples, samples)
    if not radio.driver:
        return [f"  # with your own tool, loop {str(data)!r} {_tuning(scenario, setting)}"]
    pilot = pair_paths(str(node.pilot))[0]
    folder = Path(f"{pilot.with_suffix('')}-flowgraphs")
    return [
        "  ddsdr gnuradio install",
        f"  ddsdr gnuradio examples --pilot {_argument(pilot)} -o {_argument(folder)}",
        f"  grcc -r -o {_argument(folder)} {_argument(folder / 'transmit.grc')}",
    ]


def _warn_of_limits(site: Site, sender: RadioSetting, receiver: RadioSetting) -> None:
    radio = receiver.radio
    if radio.leaves_gaps(receiver.rate) and radio.streams_up_to:
        warn(
            f"at this rate the {radio.label} leaves gaps between its buffers, in which a transmitter's start "
            "can be lost; lower the bandwidth to "
            f"{format_quantity(radio.passband * radio.streams_up_to, 'Hz')}"
        )
    both = [node.name for node in site.senders if node.capture is not None]
    if both and sender.radio == radio and not radio.duplex:
        warn(
            f"one {radio.label} cannot send and record at once, so {' and '.join(both)} each need two, side "
            "by side"
        )
