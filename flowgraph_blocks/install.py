"""Put the block descriptions where GNU Radio Companion looks for the current user's, and take them away."""

from __future__ import annotations

import contextlib
import os
import re
import site
import sys
from pathlib import Path
from string import Template

from ddsdr.io.atomic import atomic_path
from flowgraph_blocks.pythons import Python

PACKAGE = Path(__file__).resolve().parent
LOCATOR = "locate_ddsdr.py"
_IMPORTS = "  imports: import flowgraph_blocks\n"


def install_folder(python: Python) -> Path:
    """A folder of our own in Companion's, which GNU Radio names because it differs between releases."""
    fallback = os.environ.get("GRC_HIER_PATH", "~/.grc_gnuradio")
    return Path(os.path.abspath(os.path.expanduser(python.block_folder or fallback))) / "ddsdr"


def import_lines(folder: Path) -> list[str]:
    """What a flowgraph runs to import the blocks, in a Python that may know nothing of our environment."""
    # Companion treats these lines as a Mako template, so the path's punctuation goes in as escapes.
    path = re.sub(r"[$%<#{}]", lambda found: f"\\x{ord(found[0]):02x}", ascii(str(folder / LOCATOR)))
    return [f"import runpy; runpy.run_path({path})", "import flowgraph_blocks"]


def files_for(folder: Path) -> dict[Path, str]:
    """Each file of an install, with its text."""
    imports = "  imports: |-\n" + "".join(f"    {line}\n" for line in import_lines(folder))
    locator = Template((PACKAGE / "locate.py.template").read_text(encoding="ascii")).substitute(
        version=tuple(sys.version_info[:2]),
        root=ascii(str(PACKAGE.parent)),
        site_folders=ascii(_own_site_folders()),
    )
    files = {folder / LOCATOR: locator}
    for source in sorted(PACKAGE.glob("*.block.yml")):
        files[folder / f"ddsdr_{source.name}"] = source.read_text(encoding="ascii").replace(_IMPORTS, imports)
    return files


def install(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    files = files_for(folder)
    for path, text in files.items():
        with atomic_path(path) as temporary:
            temporary.write_text(text, encoding="ascii")
    for path in installed_files(folder):
        if path not in files:  # a block that an earlier version had
            path.unlink()


def uninstall(folder: Path) -> bool:
    """Remove our files and nothing else. Says whether there were any."""
    files = installed_files(folder)
    for path in files:
        path.unlink()
    with contextlib.suppress(OSError):  # it is gone already, or holds the user's own files
        folder.rmdir()
    return bool(files)


def installed_files(folder: Path) -> list[Path]:
    return sorted([*folder.glob(LOCATOR), *folder.glob("ddsdr_*.block.yml")])


def _own_site_folders() -> list[str]:
    """The package folders that this virtual environment adds to its base Python."""
    if sys.prefix == sys.base_prefix:
        return []
    return [folder for folder in site.getsitepackages([sys.prefix]) if os.path.isdir(folder)]
