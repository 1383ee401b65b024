"""Sample formats, by their SigMF names and the names that radios' own tools use."""

from __future__ import annotations

import difflib
import re
from dataclasses import dataclass, replace

import numpy as np

from ddsdr.errors import InputError

COMMON_DATATYPES = "cu8 (rtl_sdr), ci8 (HackRF), ci16_le (UHD sc16) or cf32_le (GNU Radio, UHD fc32)"

_BITS = {"f": (16, 32, 64), "i": (8, 16, 24, 32, 64), "u": (8, 16, 32)}
_WIDER_IN_SIGMF = {("f", 16): ("f", 32), ("i", 24): ("i", 32), ("i", 64): ("f", 64)}  # it lacks these
_COMPLEX_FIELDS = {("real", "imag"), ("re", "im"), ("r", "i"), ("i", "q")}
_ALIASES = {
    **{f"{prefix}{bits}": f"ci{bits}" for prefix in ("sc", "cs") for bits in (8, 16, 32)},
    "fc32": "cf32",
    "fc64": "cf64",
    "complex64": "cf32",
    "complex128": "cf64",
}


@dataclass(frozen=True)
class Datatype:
    is_complex: bool
    kind: str  # "f" float, "i" signed or "u" unsigned
    bits: int  # of one component: I, Q or a real sample
    big_endian: bool = False

    @property
    def name(self) -> str:
        order = "" if self.bits == 8 else "_be" if self.big_endian else "_le"
        return f"{'c' if self.is_complex else 'r'}{self.kind}{self.bits}{order}"

    @property
    def components(self) -> int:
        return 2 if self.is_complex else 1

    @property
    def sample_bytes(self) -> int:
        return self.components * self.bits // 8

    @property
    def is_in_sigmf(self) -> bool:
        return (self.kind, self.bits) not in _WIDER_IN_SIGMF

    def widened_for_sigmf(self) -> Datatype:
        """Itself, or the nearest datatype that SigMF has for its values."""
        kind, bits = _WIDER_IN_SIGMF.get((self.kind, self.bits), (self.kind, self.bits))
        return replace(self, kind=kind, bits=bits)

    def unpack(self, raw: np.ndarray) -> np.ndarray:
        """The stored numbers in contiguous bytes, unscaled."""
        if self.bits == 24:
            triples = raw.reshape(-1, 3)
            words = np.zeros((len(triples), 4), np.uint8)
            words[:, 1:] = triples[:, ::-1] if self.big_endian else triples
            return words.view("<i4")[:, 0] >> 8
        stored = raw.view(f"{'>' if self.big_endian else '<'}{self.kind}{self.bits // 8}")
        return stored.astype(stored.dtype.newbyteorder("="), copy=False)

    def is_filler(self, numbers: np.ndarray) -> np.ndarray:
        """Which unpacked numbers are what Digital RF puts for a missing one: NaN, or the least integer."""
        if self.kind == "f":
            return np.asarray(np.isnan(numbers))
        return np.asarray(numbers == np.iinfo(numbers.dtype).min)

    def to_samples(self, numbers: np.ndarray) -> np.ndarray:
        """Unpacked numbers as complex64, with an integer type's full scale at 1."""
        with np.errstate(over="ignore", invalid="ignore"):  # a wrong datatype has its own warning
            values = numbers.astype(np.float32, copy=False)
            if self.kind != "f":
                values *= np.float32(2.0 ** (1 - self.bits))
            if self.kind == "u":
                values -= 1
            return values.view(np.complex64) if self.is_complex else values.astype(np.complex64)


def parse_datatype(text: object, name: str = "--datatype") -> Datatype:
    """A SigMF datatype or a common alias, in any letter case; little-endian unless it says otherwise."""
    spelt = str(text).strip().lower()
    stem, order = re.fullmatch(r"(.*?)(?:[_\- ]?([lb]e))?", spelt, re.DOTALL).groups()  # type: ignore[union-attr]
    match = re.fullmatch(r"([cr])([fiu])([0-9]{1,2})", _ALIASES.get(stem, stem))
    if match and int(match[3]) in _BITS[match[2]]:
        return Datatype(match[1] == "c", match[2], int(match[3]), order == "be" and match[3] != "8")
    known = [Datatype(c, kind, bits).name for c in (True, False) for kind in _BITS for bits in _BITS[kind]]
    close = difflib.get_close_matches(spelt[:40], known, n=1, cutoff=0.8)
    hint = f"did you mean {close[0]}? " if close else ""
    raise InputError(
        f"{name}: unknown datatype {text!r:.40}; {hint}SigMF names are such as {COMMON_DATATYPES}"
    )


def datatype_of(dtype: np.dtype, name: str, *, paired: bool = False) -> Datatype:
    """The datatype of NumPy's numbers; `paired` if two real ones make a sample."""
    bits = dtype.itemsize * 8
    stem = f"cf{bits // 2}" if dtype.kind == "c" else f"{'c' if paired else 'r'}{dtype.kind}{bits}"
    return parse_datatype(stem + ("_be" if dtype.str[0] == ">" else ""), name)


def datatype_of_array(dtype: np.dtype) -> Datatype | None:
    """`datatype_of`, also for records of I and Q as HDF5 holds them. None if they cannot be samples."""
    names = dtype.names or ()
    is_pair = tuple(name.lower() for name in names) in _COMPLEX_FIELDS
    is_pair = is_pair and dtype == np.dtype([(name, dtype[0]) for name in names])
    number = dtype[0] if is_pair else dtype
    if number.kind not in ("fiu" if is_pair else "cfiu"):
        return None
    try:
        return datatype_of(number, "", paired=is_pair)
    except InputError:
        return None
