"""Named arrays as a MAT-file of level 5, which MATLAB, Octave and SciPy read."""

from __future__ import annotations

import io
import re
from collections.abc import Mapping
from typing import IO

from ddsdr.errors import InputError
from ddsdr.io.ownership import MAT_TITLE
from ddsdr.model.arrays import Array
from ddsdr.units import format_quantity

_TEXT_BYTES, _HEADER_BYTES = 116, 128
_LONGEST_NAME = 63
_MOST_BYTES = 2**31 - 1024  # of one variable, less its tags


def write_mat(file: IO[bytes], arrays: Mapping[str, Array]) -> None:
    """A vector becomes a column. The header's text marks the file as one that may be replaced."""
    for name, values in arrays.items():
        if values.nbytes > _MOST_BYTES:
            raise InputError(
                f"{name} takes {format_quantity(values.nbytes, 'B')}, and a .mat file holds 2 GB in one "
                "array; write a .npz file, or lengthen --interval"
            )
    # SciPy seeks in what it writes, which a pipe does not allow. So each array is encoded by itself.
    file.write(MAT_TITLE.ljust(_TEXT_BYTES) + _encoded({})[_TEXT_BYTES:])
    for name, values in arrays.items():
        file.write(_encoded({variable_name(name): values})[_HEADER_BYTES:])


def variable_name(name: str) -> str:
    """MATLAB takes a letter and then letters, digits and underscores."""
    safe = re.sub(r"[^A-Za-z0-9_]", "_", name)
    return (safe if safe[:1].isalpha() else f"x{safe}")[:_LONGEST_NAME]


def _encoded(variables: Mapping[str, Array]) -> memoryview:
    from scipy.io import savemat

    buffer = io.BytesIO()
    savemat(buffer, variables, oned_as="column")
    return buffer.getbuffer()
