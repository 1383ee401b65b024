"""Site files: which node sends which pilot, which recorded which capture, and where they are."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ddsdr.errors import InputError, require_count, require_decibels, require_path, require_positive
from ddsdr.io.pilots.fields import Fields, is_absent
from ddsdr.io.pilots.yaml_text import named_path, read_yaml
from ddsdr.model.pilot import Pilot
from ddsdr.model.site import Node, NodeTruth, Point, Site
from ddsdr.units import parse_quantity

VERSION = 1

_TOP_KEYS = ("nodes", "version", "stamp_error")
_READING_UNITS = {"sample_rate": "Hz", "frequency_offset": "Hz"}
_READING_KEYS = (*_READING_UNITS, "datatype", "channel")
_NODE_KEYS = ("pilot", "capture", "position", "near", "self_path", *_READING_KEYS, "simulate")
_TRUTH_UNITS = {"crystal_ppm": "ppm", "records_from": "s", "sends_from": "s", "leak_db": "dB"}
_TRUTH_KEYS = ("position", "velocity", *_TRUTH_UNITS, "bursts", "lost")
_OTHER_WORDS = {
    **dict.fromkeys(("sends", "transmits", "tx", "waveform"), "pilot"),
    **dict.fromkeys(("records", "recording", "rx", "file"), "capture"),
    **dict.fromkeys(("location", "place", "pos", "xyz"), "position"),
}
_FARTHEST = 1e9  # metres; a double then still holds a micrometre
_MOST_CRYSTAL_PPM = 1e4


def load_site(site: str | os.PathLike[str] | Mapping[str, Any]) -> Site:
    """A site from its file, or from a dict of the file's keys, in which a pilot may be a `Pilot`."""
    if isinstance(site, Mapping):
        return _site(_with_lists(site), Path())
    require_path(site)
    document = read_yaml(Path(site), "site", "nodes:")
    try:
        return _site(document, Path(site).parent)
    except InputError as error:
        raise InputError(f"{site}: {error}") from None


def read_pilots(site: Site, read: Callable[[Path], Pilot]) -> dict[str, Pilot]:
    """Each sender's pilot, by the node's name."""
    pilots: dict[str, Pilot] = {}
    for node in site.senders:
        assert node.pilot is not None
        try:
            pilot = node.pilot if isinstance(node.pilot, Pilot) else read(node.pilot)
        except InputError as error:
            raise InputError(f"nodes.{node.name}.pilot: {error}") from None
        for name, other in pilots.items():
            if other.period == pilot.period and np.array_equal(other.coefficients, pilot.coefficients):
                raise InputError(
                    f"nodes.{node.name}.pilot is the waveform that {name} sends too, so nothing tells them "
                    "apart; give each node its own, as 'ddsdr design --site' does"
                )
        pilots[node.name] = pilot
    return pilots


def _with_lists(value: Any) -> Any:
    """In place of arrays, which Python's user may give."""
    if isinstance(value, Mapping):
        return {key: _with_lists(each) for key, each in value.items()}
    return value.tolist() if isinstance(value, np.ndarray) else value


def _site(document: object, folder: Path) -> Site:
    if isinstance(document, Mapping):  # first, because a later version may have other keys
        _check_version(Fields({"version": document.get("version")}, "", _TOP_KEYS))
    top = Fields(document, "", _TOP_KEYS, {key: f"nodes.NAME.{key}" for key in _NODE_KEYS})
    _check_version(top)
    entries = top.raw("nodes")
    if not isinstance(entries, Mapping) or not entries:
        raise InputError(
            "nodes must hold a line for each node, indented under 'nodes:', such as "
            "'a: {pilot: pilot-a, capture: heard-by-a}'"
        )
    nodes = tuple(_node(str(name), keys, folder) for name, keys in entries.items())
    site = Site(nodes)
    if "stamp_error" in top:
        site = Site(nodes, require_positive("stamp_error", top.quantity("stamp_error", "s")))
    _check_dimensions(site)
    _check_roles(site)
    return site


def _check_version(top: Fields) -> None:
    if "version" in top and (version := top.count("version")) > VERSION:
        raise InputError(
            f"this is a site of version {version}, and this ddsdr reads up to version {VERSION}; upgrade "
            "ddsdr"
        )


def _node(name: str, keys: object, folder: Path) -> Node:
    if not name.strip() or not name.isprintable():
        raise InputError(f"{name!r:.40} cannot name a node; use printable characters")
    section = f"nodes.{name}"
    hints = {word: f"{section}.{key}" for word, key in _OTHER_WORDS.items()}
    hints |= {key: f"{section}.simulate.{key}" for key in _TRUTH_KEYS}
    fields = Fields(keys, section, _NODE_KEYS, hints)
    pilot = fields.raw("pilot")
    node = Node(
        name,
        pilot if isinstance(pilot, Pilot) else _path(fields, "pilot", folder),
        _path(fields, "capture", folder),
        _point(fields, "position", "m"),
        _point(fields, "near", "m"),
        fields.quantity("self_path", "m") if "self_path" in fields else 0.0,
        _reading(fields),
        _truth(Fields(fields.raw("simulate"), f"{section}.simulate", _TRUTH_KEYS)),
    )
    if node.pilot is None and node.capture is None:
        raise InputError(f"{section} neither sends nor records; give it a pilot, a capture or both")
    if "self_path" in fields and (node.pilot is None or node.capture is None):
        raise InputError(f"{section}.self_path is for a node with both a pilot and a capture; leave it out")
    if node.reading and node.capture is None:
        raise InputError(
            f"{fields.name(next(iter(node.reading)))} describes a capture; add one, or leave it out"
        )
    if node.near and node.position:
        raise InputError(f"{section}.near is for a node whose position is unknown; keep near or position")
    return node


def _path(fields: Fields, key: str, folder: Path) -> Path | None:
    if key not in fields:
        return None
    if not isinstance(fields.raw(key), str | os.PathLike) or fields.text(key).strip() in ("", "-"):
        raise InputError(f"{fields.name(key)} must name one file; give its path from the site file's folder")
    return named_path(fields, key, folder)


def _reading(fields: Fields) -> dict[str, Any]:
    reading = fields.quantities(_READING_UNITS)
    if "sample_rate" in reading:
        require_positive(fields.name("sample_rate"), reading["sample_rate"])
    if "datatype" in fields:
        reading["datatype"] = fields.text("datatype").strip()
    if "channel" in fields:
        reading["channel"] = fields.count("channel", 0)
    return reading


def _list(fields: Fields, key: str, example: str) -> list[Any]:
    value = fields.raw(key)
    if not isinstance(value, list | tuple):
        raise InputError(f"{fields.name(key)} must be a list in square brackets, such as {example}")
    return list(value)


def _point(fields: Fields, key: str, unit: str) -> Point | None:
    if key not in fields:
        return None
    name, parts = fields.name(key), _list(fields, key, "[12.5, 40]")
    if len(parts) not in (2, 3):
        raise InputError(
            f"{name} has {len(parts)} values; give two or three in {unit}, with decimal points, such as "
            "[12.5, 40]"
        )
    if any(isinstance(part, str) and re.search("[°'\"NSEW]$", part.strip()) for part in parts):
        raise InputError(
            f"{name} looks like degrees; give metres east and north of any point that you choose"
        )
    point = tuple(parse_quantity(part, unit, name) for part in parts)
    if max(map(abs, point)) > _FARTHEST:
        raise InputError(f"{name} is over {_FARTHEST:g} {unit}; check its unit")
    return point


def _truth(fields: Fields) -> NodeTruth:
    given = fields.quantities(_TRUTH_UNITS)
    if abs(given.get("crystal_ppm", 0)) > _MOST_CRYSTAL_PPM:
        raise InputError(f"{fields.name('crystal_ppm')} is too large; crystals are within about 100 ppm")
    require_decibels(fields.name("leak_db"), given.get("leak_db", 0))
    if "bursts" in fields:
        times = _list(fields, "bursts", "[0, 0.8, 1.9]")
        given["bursts"] = tuple(sorted(parse_quantity(time, "s", fields.name("bursts")) for time in times))
    if "lost" in fields:
        name, example = fields.name("lost"), "[[0.2 s, 4096]]"
        losses = _list(fields, "lost", example)
        if not all(isinstance(each, list | tuple) and len(each) == 2 for each in losses):
            raise InputError(f"{name} must hold a time and a count for each loss, such as {example}")
        counts: list[Any] = [parse_quantity(count, "", name) for _, count in losses]
        given["lost"] = tuple(
            (parse_quantity(at, "s", name), require_count(name, count))
            for (at, _), count in zip(losses, counts, strict=True)
        )
    return NodeTruth(_point(fields, "position", "m"), _point(fields, "velocity", "m/s"), **given)


def _check_dimensions(site: Site) -> None:
    points = {
        f"nodes.{node.name}.{key}": point
        for node in site.nodes
        for key, point in (
            ("position", node.position),
            ("near", node.near),
            ("simulate.position", node.truth.position),
            ("simulate.velocity", node.truth.velocity),
        )
        if not is_absent(point)
    }
    sizes = {len(point or ()): name for name, point in points.items()}
    if len(sizes) > 1:
        raise InputError(f"{sizes[3]} has three values, and {sizes[2]} has two; give all a height, or none")


def _check_roles(site: Site) -> None:
    for nodes, key, verb in ((site.senders, "pilot", "sends"), (site.recorders, "capture", "records")):
        if len(nodes) < 2:
            who = f"only {nodes[0].name}" if nodes else "no node"
            raise InputError(
                f"{who} {verb}, and clocks cancel only where two recorders hear two transmitters; "
                f"give another node a {key}"
            )
    seen: dict[tuple[str, int], str] = {}
    for node in site.recorders:
        file = re.sub(r"(?i)\.sigmf-(meta|data)$", "", os.path.abspath(str(node.capture)))
        first = seen.setdefault((file, node.reading.get("channel", 0)), node.name)
        if first != node.name:
            raise InputError(
                f"nodes.{node.name}.capture is {first}'s too; give each node its own file, or its own channel"
            )
