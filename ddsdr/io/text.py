"""Text files as any editor saves them."""

from __future__ import annotations

import codecs
from pathlib import Path

from ddsdr.errors import InputError

MAX_TEXT_BYTES = 2**28

# UTF-32 comes first: its little-endian mark starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Without a mark, the zero bytes of the first two characters tell the width and the order.
_ZERO_BYTES = {"x000": "utf-32-le", "000x": "utf-32-be", "x0x0": "utf-16-le", "0x0x": "utf-16-be"}


def read_text(path: str | Path, *, max_bytes: int = MAX_TEXT_BYTES) -> str:
    """A file's text, from UTF-8, UTF-16 or UTF-32, with plain line ends and no byte-order mark."""
    try:
        with open(path, "rb") as file:
            data = b""
            while len(data) <= max_bytes and (block := file.read(max(2**16, len(data)))):
                data += block
    except FileNotFoundError:
        raise InputError(f"{path}: no such file; check the name and the folder") from None
    except IsADirectoryError:
        raise InputError(f"{path} is a folder; name a file in it") from None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if len(data) > max_bytes:
        raise InputError(f"{path} is over {max_bytes // 2**20} MiB, too large for its kind; check the name")
    return decode_text(data, str(path))


def decode_text(data: bytes, name: str) -> str:
    """`read_text` for bytes in memory; `name` goes into messages."""
    zeros = "".join("x" if byte else "0" for byte in data[:4])
    encoding = next((code for mark, code in _MARKS if data.startswith(mark)), _ZERO_BYTES.get(zeros, "utf-8"))
    not_text = InputError(f"{name} is not a text file; check the name, or save it as UTF-8")
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8" or 0 in data:
            raise not_text from None
        text = _decode_code_page(data, name, error)
    text = text.lstrip("\ufeff").rstrip("\x1a")
    if "\0" in text:
        raise not_text
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _decode_code_page(data: bytes, name: str, error: UnicodeDecodeError) -> str:
    """Accept only °, ± and µ, which the Windows code pages agree on; the rest would be a guess."""
    for position in range(error.start, len(data)):
        if data[position] > 127 and data[position] not in b"\xb0\xb1\xb5":
            line = data.count(b"\n", 0, position) + 1
            raise InputError(
                f"{name}, line {line}: byte 0x{data[position]:02x} is not UTF-8; save the file as UTF-8"
            ) from None
    return data[: error.start].decode() + data[error.start :].decode("cp1252")
