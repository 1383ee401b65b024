"""Save a figure atomically, after checking its name before the work begins."""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from ddsdr.errors import InputError
from ddsdr.io.atomic import atomic_path

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SUFFIXES = (".png", ".svg", ".pdf", ".jpg", ".jpeg")


def check_picture_path(path: Path) -> None:
    if path.suffix.lower() not in _SUFFIXES:
        raise InputError(f"cannot tell a picture's format from '{path}'; end its name in .png, .svg or .pdf")


def save_picture(figure: Figure, path: Path, inputs: Iterable[Path] = ()) -> None:
    with atomic_path(path, inputs) as temporary, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a file's name may be in any script
        figure.savefig(temporary, format=path.suffix[1:].lower(), dpi=100)


def printable(text: str) -> str:
    """A file's name as a title: undecodable bytes and control characters would break the drawing."""
    return "".join(character if character.isprintable() else "?" for character in text)
