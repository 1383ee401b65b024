"""Argument types and pilot options that the commands share."""

from __future__ import annotations

import argparse
import re
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ddsdr.errors import DdsdrWarning, InputError, warn
from ddsdr.units import parse_quantity

if TYPE_CHECKING:
    from ddsdr.model.pilot import Pilot

_PAIR = (".sigmf-meta", ".sigmf-data")
_ONE_PILOT = "this command takes one pilot, and only acquire and estimate take several"


def seconds(text: str) -> float:
    return _quantity(text, "s")


def hertz(text: str) -> float:
    return _quantity(text, "Hz")


def metres_per_second(text: str) -> float:
    return _quantity(text, "m/s")


def number(text: str) -> float:
    """A plain number. It may repeat the unit in its flag's name, as in `--snr-db 10dB`."""
    return _quantity(re.sub(r"(?i)(?<=[\d. ])(db|ppm)$", "", text), "")


def count(text: str, least: int = 1) -> int:
    value = _quantity(text, "")
    if value < least or value != int(value):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of at least {least}")
    return int(value)


def byte_count(text: str) -> int:
    return count(text, least=0)


def seconds_or_unknown(text: str) -> float | str:
    return "unknown" if text.strip().lower() == "unknown" else seconds(text)


class _OnePilot(argparse.Action):
    def __call__(
        self, parser: argparse.ArgumentParser, args: argparse.Namespace, value: Any, _: Any = None
    ) -> None:
        if args.pilot is not None:
            raise InputError(f"{_ONE_PILOT}; give --pilot once")
        args.pilot = value


def add_pilot_options(parser: argparse.ArgumentParser, *, several: bool = False) -> None:
    """With `several`, `args.pilot` is a list."""
    parser.add_argument(
        "--pilot",
        required=True,
        action="append" if several else _OnePilot,
        metavar="FILE",
        help="a ddsdr pilot, any recording of exactly one period, a text file of chips, "
        + "or a scenario to design one from"
        + "; repeat it, or name a folder, to measure several in one pass" * several,
    )
    add_pilot_format_options(parser)


def add_pilot_format_options(parser: argparse.ArgumentParser) -> None:
    """The flags that describe a raw pilot file, for commands that take the pilot as an argument."""
    parser.add_argument(
        "--pilot-datatype", metavar="TYPE", help="SigMF datatype of a raw pilot file, such as cf32_le"
    )
    parser.add_argument(
        "--pilot-sample-rate",
        type=hertz,
        metavar="RATE",
        help="sample rate of a pilot file that gives none; for chips, the chip rate",
    )


def pilot_from(args: argparse.Namespace) -> Pilot:
    return pilot_or_scenario(args.pilot, args)


def pilot_or_scenario(path: str | Path, args: argparse.Namespace | None = None) -> Pilot:
    """The pilot in a file, or the one designed from it if it is a YAML scenario."""
    if _is_scenario(path):
        from ddsdr.design import design_pilot
        from ddsdr.io.pilots.scenarios import load_scenario

        return design_pilot(load_scenario(path))
    from ddsdr.io.pilots.files import read_pilot
    from ddsdr.measure.inputs.pilot_sets import names_a_set

    if names_a_set(path):
        raise InputError(f"'{path}' is a folder, but {_ONE_PILOT}; name a file in it")
    rate, datatype = getattr(args, "pilot_sample_rate", None), getattr(args, "pilot_datatype", None)
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", DdsdrWarning)
            return read_pilot(path, sample_rate=rate, datatype=datatype)
    except InputError as error:
        raise InputError(_with_pilot_flags(error)) from None
    finally:
        for message in dict.fromkeys(_with_pilot_flags(each.message) for each in caught):
            warn(message)


def input_paths(path: str | Path) -> list[Path]:
    """The files that an argument stands for: both of a SigMF pair, or a scenario and its filter table."""
    if _is_scenario(path):
        from ddsdr.io.pilots.scenarios import scenario_paths

        return scenario_paths(path)
    stem = re.sub(r"(?i)\.sigmf-(meta|data)?$", "", str(path))
    candidates = [Path(path), *(Path(stem + suffix) for suffix in _PAIR)]
    return [candidate for candidate in dict.fromkeys(candidates) if candidate.is_file()]


def _with_pilot_flags(message: object) -> str:
    """The reader's advice names the capture's flags; a pilot has its own."""
    return re.sub(r"--(datatype|sample-rate)\b", r"--pilot-\1", str(message))


def _is_scenario(path: str | Path) -> bool:
    return Path(path).suffix.lower() in (".yaml", ".yml")


def _quantity(text: str, unit: str) -> float:
    try:
        return parse_quantity(text, unit)
    except InputError as error:
        raise argparse.ArgumentTypeError(str(error)) from None  # argparse hides a ValueError's text
