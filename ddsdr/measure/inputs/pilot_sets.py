"""One pilot or several, as objects, files or folders."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from ddsdr.errors import InputError
from ddsdr.io.pilots.files import read_pilot
from ddsdr.measure.inputs.options import MeasureOptions, Setup
from ddsdr.model.pilot import Pilot

OnePilot = Pilot | str | os.PathLike[str]
Pilots = OnePilot | Sequence[OnePilot]
_META = ".sigmf-meta"
_NOTES = (".md", ".txt", ".json", ".csv", ".png", ".svg", ".pdf")


def names_a_set(path: str | os.PathLike[str]) -> bool:
    """Whether it is a folder, and not also the stem of a pilot file."""
    return os.path.isdir(path) and not os.path.isfile(os.fspath(path) + _META)


def pilot_files(path: str | os.PathLike[str]) -> list[str]:
    """The file itself; or a folder's SigMF recordings by name, or all of its files if it has none."""
    if not names_a_set(path):
        return [os.fspath(path)]
    files = sorted(each for each in Path(path).iterdir() if each.is_file() and not each.name.startswith("."))
    members = [each.with_suffix("") for each in files if each.suffix == _META]
    # A stem is shorter to read, unless it names something else too.
    names = [f"{stem}{_META * (stem.exists() or bool(stem.suffix))}" for stem in members]
    names = names or [str(each) for each in files if each.suffix.lower() not in _NOTES]
    if not names:
        raise InputError(f"the folder '{path}' holds no pilot; write some there with 'ddsdr pilot'")
    return names


def one_setup(pilot: OnePilot, options: Mapping[str, object], allowed: type = MeasureOptions) -> Setup:
    """For the measurements that take a single pilot, or its file."""
    if isinstance(pilot, list | tuple) or (isinstance(pilot, str | os.PathLike) and names_a_set(pilot)):
        raise InputError("this takes one pilot, and only search and track take several")
    if isinstance(pilot, str | os.PathLike):
        return Setup(read_pilot(os.fspath(pilot)), options, allowed, pilot_name=os.fspath(pilot))
    return Setup(pilot, options, allowed)


def setups_for(
    pilots: Pilots, options: Mapping[str, object], read: Callable[[str], Pilot] = read_pilot
) -> list[Setup]:
    """A setup for each pilot, in order, all with the same options."""
    setups = []
    for given in pilots if isinstance(pilots, Sequence) and not isinstance(pilots, str) else [pilots]:
        if isinstance(given, str | os.PathLike):
            setups += [Setup(read(name), options, pilot_name=name) for name in pilot_files(given)]
        else:
            setups.append(Setup(given, options))
    if not setups:
        raise InputError("the list of pilots is empty; give at least one")
    seen: dict[tuple[float, bytes], int] = {}
    for index, setup in enumerate(setups):
        first = seen.setdefault((setup.pilot.period, setup.pilot.coefficients.tobytes()), index)
        if first != index:
            name = f" ('{setup.pilot_name}')" if setup.pilot_name else ""
            raise InputError(f"pilots {first} and {index}{name} are the same waveform; give each once")
    return setups
