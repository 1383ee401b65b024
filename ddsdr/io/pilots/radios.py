"""The radios that ddsdr knows, a user's own, and a scenario's `radio` key."""

from __future__ import annotations

import dataclasses
import re
import shlex
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any

from ddsdr.errors import InputError, require_positive
from ddsdr.io.pilots.fields import Fields, plain_key, suggestion
from ddsdr.io.pilots.yaml_text import named_path, read_yaml
from ddsdr.io.samples.datatypes import parse_datatype
from ddsdr.model.radios import Radio, Radios
from ddsdr.units import parse_quantity

PLACEHOLDER = re.compile(r"\{(\w*)\}")

_PLACEHOLDERS = ("file", "carrier", "rate", "filter", "samples", "buffer", "seconds")
_ENDS = ("transmitter", "receiver")
_KEYS = ("like", *(each.name for each in dataclasses.fields(Radio)))
_QUANTITIES = {"passband": "", "dc_width": "Hz", "undersamples_from": "Hz", "streams_up_to": "Hz"}
_FREQUENCY_LISTS = ("tuning", "rates", "filter_widths")
_COUNTS = ("filter_order", "bits", "least_bytes", "buffer_samples")
_FLAGS = ("undersamples", "duplex", "one_rate", "sound")
_TEXT_LISTS = ("transmit", "record", "sources")
_OTHER_NAMES = {
    "hackrf": ("hackrfone",),
    "pluto": ("adalmpluto", "plutosdr"),
    "bladerf": ("bladerf1",),
    "limesdr": ("lime", "limemini", "limesdrmini"),
    "limesdr-usb": ("limeusb",),
    "usrp-b200": ("b200", "b210", "usrpb210", "b200mini"),
    "sound-card": ("sound", "audio"),
}


@cache
def known_radios() -> dict[str, Radio]:
    entries = read_yaml(Path(__file__).with_name("radios.yml"), "radio", "label: My radio")
    return {name: _described({"name": name, **entry}, name) for name, entry in entries.items()}


def radios_from(top: Fields, folder: Path | None) -> Radios:
    """The `radio` key: one radio for both ends, or one for each. Without `folder`, it may name no file."""
    transmitter, receiver = (_radio(fields, key, folder) for fields, key in _ends(top))
    return Radios(transmitter, receiver)


def named_radio(name: str) -> tuple[Radio, list[Path]]:
    """The radio that a flag names, and its file if it has one."""
    fields = Fields({"radio": name}, "", ("radio",))
    return _radio(fields, "radio", Path()), radio_paths(fields, Path())


def radio_paths(top: Fields, folder: Path) -> list[Path]:
    """The files that the `radio` key names."""
    return [named_path(fields, key, folder) for fields, key in _ends(top) if _names_file(fields.raw(key))]


def radios_to_dict(radios: Radios) -> dict[str, Any]:
    """A known radio by its name, and any other in full."""

    def plain(radio: Radio) -> str | dict[str, Any]:
        if known_radios().get(radio.name) == radio:
            return radio.name
        values = dataclasses.asdict(radio).items()
        return {key: list(value) if isinstance(value, tuple) else value for key, value in values if value}

    return {end: plain(getattr(radios, end)) for end in _ENDS}


def _ends(top: Fields) -> list[tuple[Fields, str]]:
    values = top.raw("radio")
    if not isinstance(values, Mapping) or not any(plain_key(key) in _ENDS for key in values):
        return [(top, "radio")] * 2
    fields = Fields(values, "radio", _ENDS, {"tx": "radio.transmitter", "rx": "radio.receiver"})
    for end in _ENDS:
        fields.require(end, "hackrf")
    return [(fields, end) for end in _ENDS]


def _names_file(value: object) -> bool:
    return isinstance(value, str) and value.strip().lower().endswith((".yaml", ".yml"))


def _radio(fields: Fields, key: str, folder: Path | None) -> Radio:
    value = fields.raw(key)
    if isinstance(value, Mapping):
        return _described(value, fields.name(key))
    if not _names_file(value):
        return _known(fields, key)
    if folder is None:
        raise InputError(f"{fields.name(key)} can name a file only in a scenario file; give the radio's keys")
    path = named_path(fields, key, folder)
    values = read_yaml(path, "radio", "like: hackrf")
    try:
        return _described(values, "", path.stem)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _known(fields: Fields, key: str) -> Radio:
    word = plain_key(fields.text(key)).replace("_", "")
    for name, radio in known_radios().items():
        if word in (name.replace("-", ""), *_OTHER_NAMES.get(name, ())):
            return radio
    raise InputError(
        f"{fields.name(key)} is {fields.text(key)[:60]!r}; {suggestion(word, known_radios())} "
        "(for another radio, name a YAML file that describes it)"
    )


def _described(values: object, section: str, name: str = "radio") -> Radio:
    fields = Fields(values, section, _KEYS)
    keys: dict[str, Any] = {"name": name, "label": fields.text("name") or name}
    if "like" in fields:
        keys = dataclasses.asdict(_known(fields, "like")) | {"name": name}
    else:
        fields.require("tuning", "[70 MHz, 6 GHz]")
        fields.require("rates", "[2 MS/s, 10 MS/s]")
    radio = Radio(**keys | {key: _value(fields, key) for key in _KEYS[1:] if key in fields})
    _check(radio, fields)
    return dataclasses.replace(radio, label=radio.label or name)


def _value(fields: Fields, key: str) -> Any:
    if key in _QUANTITIES:
        return fields.quantity(key, _QUANTITIES[key])
    if key in _COUNTS:
        return fields.count(key)
    if key in _FLAGS:
        return fields.flag(key)
    items = fields.raw(key) if isinstance(fields.raw(key), list | tuple) else [fields.raw(key)]
    name = fields.name(key)
    if key in _FREQUENCY_LISTS:
        return tuple(sorted(require_positive(name, parse_quantity(item, "Hz", name)) for item in items))
    texts = items if key in _TEXT_LISTS else [fields.text(key)]
    if not all(isinstance(text, str) and text.strip().isprintable() for text in texts):
        raise InputError(f"{name} must be text on one line; put it in quotes")
    stripped = tuple(text.strip() for text in texts)
    return tuple(filter(None, stripped)) if key in _TEXT_LISTS else stripped[0]


def _check(radio: Radio, fields: Fields) -> None:
    def require(holds: object, key: str, rule: str) -> None:
        if not holds:
            raise InputError(f"{fields.name(key)} {rule}")

    require(len(radio.tuning) == 2, "tuning", "must be [lowest, highest], such as [70 MHz, 6 GHz]")
    require(radio.rates, "rates", "must list at least one sample rate")
    require(0.1 <= radio.passband <= 1, "passband", "is the flat share of the rate, such as 0.8")
    require(radio.dc_width >= 0, "dc_width", "is a width in hertz and cannot be negative")
    require(radio.undersamples_from >= 0, "undersamples_from", "is a carrier and cannot be negative")
    require(radio.filter_widths or not radio.undersamples, "filter_widths", "is needed to undersample")
    require(radio.buffer_samples or radio.streams_up_to is None, "buffer_samples", "goes with streams_up_to")
    if radio.datatype:
        datatype = parse_datatype(radio.datatype, fields.name("datatype"))
        require(datatype.is_complex != radio.sound, "datatype", "must be real for sound, and else complex")
        fits = radio.bits is None or (datatype.kind != "f" and 4 <= radio.bits <= datatype.bits)
        require(fits, "bits", "must be from 4 to the width of an integer datatype")
    if radio.record:
        suffix = re.fullmatch(r"c[usf]\d+|wav", radio.record_suffix)
        require(suffix, "record_suffix", "must say what the recorder writes: cs8, cu8, cs16, cf32 or wav")
    for key in ("transmit", "record"):
        for line in getattr(radio, key):
            for word in PLACEHOLDER.findall(line):
                require(word in _PLACEHOLDERS, key, f"holds {{{word}}}; {suggestion(word, _PLACEHOLDERS)}")
            try:
                shlex.split(line)
            except ValueError:
                require(False, key, "has a quote that is not closed")
