"""What a recorder says of a raw file in its name, or in a note beside it."""

from __future__ import annotations

import re
from contextlib import suppress
from pathlib import Path

from ddsdr.errors import InputError
from ddsdr.io.samples.byte_sources import ByteSource
from ddsdr.io.samples.dataset import Capture, Dataset
from ddsdr.io.samples.datatypes import parse_datatype
from ddsdr.io.samples.sigmf_reader import with_ending
from ddsdr.io.text import read_text

_URH_EXTENSIONS = {"complex16u": "cu8", "complex16s": "ci8", "complex32u": "cu16", "complex32s": "ci16"}
_PORTAPACK_EXTENSIONS = {"c8": "ci8", "c16": "ci16"}
_EXTENSIONS = {"cfile": "cf32", "complex": "cf32"} | _URH_EXTENSIONS | _PORTAPACK_EXTENSIONS
_POWERS = {"": 0, "k": 3, "m": 6, "g": 9}
_GQRX = re.compile(r"gqrx_\d{8}_\d{6}_(\d+)_(\d+)_fc\.raw$", re.I)
# URH writes its decimal point as an underscore (ReceiveDialog.py).
_URH = re.compile(r"-(\d+(?:_\d+)?)([KMG]?)Hz-(\d+(?:_\d+)?)([KMG]?)Sps")
# rtl_433 takes M or Hz for the carrier, and k or sps for the rate, anywhere in the name (fileformat.c).
_RTL_433 = re.compile(r"(?<![a-z\d.])(\d{1,3}[_,p])?(\d+(?:\.\d+)?)([kmg]?)(hz|sps|)(?![a-z\d])")
_MAX_NOTE_BYTES = 2**20

Tuning = tuple[float | None, float | None]  # carrier and sample rate


def raw_dataset(path: Path) -> Dataset:
    datatype = carrier = sample_rate = note = None
    extension = path.suffix.lower()[1:]
    with suppress(InputError):
        datatype = parse_datatype(_EXTENSIONS.get(extension, extension))
    if match := _GQRX.search(path.name):
        datatype, carrier, sample_rate = parse_datatype("cf32"), float(match[1]), float(match[2])
    elif extension in _PORTAPACK_EXTENSIONS and (note := with_ending(str(path.with_suffix("")), ".txt")):
        carrier, sample_rate = _portapack_tuning(note)
    elif match := _URH.search(path.name):
        carrier, sample_rate = _hertz(match[1], match[2]), _hertz(match[3], match[4])
    elif datatype is not None:
        carrier, sample_rate = _rtl_433_tuning(path.stem)
    captures, paths = (Capture(carrier=carrier),), (path, note) if note else (path,)
    return Dataset(
        ByteSource.of_file(path), "raw", datatype, sample_rate or None, captures=captures, paths=paths
    )


def _portapack_tuning(note: Path) -> Tuning:
    """From the lines that the Mayhem firmware's metadata_file.cpp writes."""
    text = read_text(note, max_bytes=_MAX_NOTE_BYTES)
    values = {key: float(value) for key, value in re.findall(r"(?m)^\s*(\w+)\s*=\s*(\d{1,12})\s*$", text)}
    return values.get("center_frequency"), values.get("sample_rate")


def _rtl_433_tuning(stem: str) -> Tuning:
    """People name files so too. So a lone "2M", two carriers, or "2_4Msps" tells nothing."""
    carriers, rates, rate_is_plain = [], [], False
    for split_number, number, prefix, unit in _RTL_433.findall(stem.lower()):
        if split_number and (prefix or unit) and "." not in number and len(number) < 3:
            return None, None
        if unit == "hz" or (prefix, unit) == ("m", ""):
            carriers.append(_hertz(number, prefix))
        elif unit == "sps" or (prefix, unit) == ("k", ""):
            rates.append(_hertz(number, prefix))
            rate_is_plain = unit == "sps"
    if len(rates) != 1:
        return None, None
    if len(carriers) == 1 and carriers[0] > rates[0]:
        return carriers[0], rates[0]
    return None, rates[0] if rate_is_plain else None


def _hertz(number: str, prefix: str) -> float:
    return float(f"{number.replace('_', '.')}e{_POWERS[prefix.lower()]}")
