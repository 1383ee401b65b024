"""`ddsdr simulate --site`: write the captures that a site file names."""

from __future__ import annotations

import argparse
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ddsdr.cli import DONE
from ddsdr.cli.options.common import input_paths, pilot_or_scenario
from ddsdr.errors import InputError
from ddsdr.experiments.progress import progress_bar
from ddsdr.io.atomic import check_output
from ddsdr.io.samples.encoding import Encoding
from ddsdr.io.samples.sigmf_writer import check_pair, write_recording
from ddsdr.io.samples.wav_writer import names_wav, wav_encoding, write_wav
from ddsdr.io.sites import load_site, read_pilots
from ddsdr.model.arrays import Array
from ddsdr.model.site import Node
from ddsdr.simulation.site import SiteSimulation
from ddsdr.units import format_quantity

_SETTINGS = ("snr_db", "sample_rate", "carrier", "propagation_speed", "seed")
_OTHER_FLAGS = ("site", "help", "duration", "datatype", "force", "pilot_datatype", "pilot_sample_rate")


def write_site_captures(args: argparse.Namespace) -> int:
    for name, (flag, default) in args.defaults.items():
        if name not in _SETTINGS + _OTHER_FLAGS and getattr(args, name) != default:
            raise InputError(f"{flag} does not go with --site, whose file describes the nodes; leave it out")
    if args.duration is None:
        raise InputError("--site needs the length of the captures; add it, such as --duration 0.5s")
    site = load_site(args.site)
    pilots = read_pilots(site, lambda path: pilot_or_scenario(path, args))
    inputs = [Path(args.site), *(path for node in site.senders for path in input_paths(str(node.pilot)))]
    encodings = {node.name: _encoding(node, args, inputs) for node in site.recorders}
    if len({encoding.is_complex for encoding in encodings.values()}) > 1:
        raise InputError("some captures would be real and some complex; name all of them .wav, or none")
    real = not encodings[site.recorders[0].name].is_complex
    simulation = SiteSimulation(
        site, pilots, args.duration, real=real, **{key: getattr(args, key) for key in _SETTINGS}
    )
    rate = simulation.sample_rate
    for node in site.recorders:
        path, length, truth = str(node.capture), simulation.length(node.name), simulation.truth(node.name)
        chunks = _with_progress(simulation.chunks(node.name), length)
        output: dict[str, Any] = {"inputs": inputs, "force": args.force, "length": length}
        output["datatype"] = encodings[node.name].name
        if names_wav(path):
            written = write_wav(path, chunks, rate, description=json.dumps({"ddsdr:truth": truth}), **output)
        else:
            output |= {"description": f"Simulated capture of node {node.name}", "extension": {"truth": truth}}
            written = write_recording(path, chunks, rate, carrier=simulation.carrier, **output)
        print(f"wrote {written}: {length:,} samples at {format_quantity(rate, 'S/s', 9)}")
    return DONE


def _encoding(node: Node, args: argparse.Namespace, inputs: list[Path]) -> Encoding:
    """Checks too that the capture can be written as the site will read it."""
    path = str(node.capture)
    if node.reading:
        raise InputError(
            f"nodes.{node.name}.{next(iter(node.reading))} describes a real radio's file, and a simulated "
            "one describes itself; leave it out"
        )
    if (
        not names_wav(path)
        and Path(path).exists()
        and not path.lower().endswith((".sigmf-meta", ".sigmf-data"))
    ):
        raise InputError(
            f"nodes.{node.name}.capture names {path}, which exists and is no SigMF pair; choose another name"
        )
    (check_output if names_wav(path) else check_pair)(path, inputs, force=args.force)
    return (
        wav_encoding(args.datatype or "ri16_le") if names_wav(path) else Encoding(args.datatype or "cf32_le")
    )


def _with_progress(chunks: Iterator[Array], length: int) -> Iterator[Array]:
    with progress_bar(length, "S", True) as bar:
        for chunk in chunks:
            yield chunk
            bar.update(len(chunk))
