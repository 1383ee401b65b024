"""Binary spreading codes, as arrays of 0 and 1."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence

import numpy as np

from ddsdr.errors import InputError, require_count
from ddsdr.limits import MAX_HARMONICS
from ddsdr.model.arrays import Array

# The exponents of one primitive polynomial for each degree, without the constant term.
PRIMITIVE_TAPS = {
    2: (2, 1), 3: (3, 2), 4: (4, 3), 5: (5, 3), 6: (6, 5), 7: (7, 6), 8: (8, 6, 5, 4), 9: (9, 5),
    10: (10, 7), 11: (11, 9), 12: (12, 11, 10, 4), 13: (13, 12, 11, 8), 14: (14, 13, 12, 2), 15: (15, 14),
    16: (16, 15, 13, 4), 17: (17, 14), 18: (18, 11), 19: (19, 18, 17, 14), 20: (20, 17),
}  # fmt: skip
# The delay of G2, in chips, for PRN 1 to 32 (IS-GPS-200).
_GPS_G2_DELAYS = (
    5, 6, 7, 8, 17, 18, 139, 140, 141, 251, 252, 254, 255, 256, 257, 258,
    469, 470, 471, 472, 473, 474, 509, 512, 513, 514, 515, 516, 859, 860, 861, 862,
)  # fmt: skip


def m_sequence_bits(
    degree: int,
    taps: Sequence[int] | None = None,
    state: Sequence[int] | None = None,
    output_stage: int | None = None,
) -> Array:
    """One period from a register that shifts towards its last stage and sums `taps` into stage 1."""
    degree = require_count("degree", degree, 2)
    if degree not in PRIMITIVE_TAPS:
        raise InputError(f"degree is {degree}, and 2 to {max(PRIMITIVE_TAPS)} are possible")
    stages = PRIMITIVE_TAPS[degree] if taps is None else [require_count("a tap", tap, 0) for tap in taps]
    stages = [stage for stage in stages if stage]  # 0 is the polynomial's constant term
    example = ",".join(map(str, PRIMITIVE_TAPS[degree]))
    if max(stages, default=0) != degree or len(set(stages)) != len(stages):
        raise InputError(f"the taps must differ, and the highest must be the degree; try {example}")
    first = [1] * degree if state is None else list(state)
    if len(first) != degree or not set(first) <= {0, 1} or not any(first):
        raise InputError(f"the state must be {degree} bits, not all zero")
    output = degree if output_stage is None else require_count("output_stage", output_stage)
    if output > degree:
        raise InputError(f"the output stage is {output}, and the register has stages 1 to {degree}")

    length = 2**degree - 1
    feedback = sum(1 << (stage - 1) for stage in stages)
    register = start = sum(int(bit) << position for position, bit in enumerate(first))
    bits = bytearray()
    while not bits or register != start:
        bits.append(register >> (output - 1) & 1)
        register = (register << 1 & length) | ((register & feedback).bit_count() & 1)
    if len(bits) != length:
        raise InputError(
            f"taps {','.join(map(str, stages))} repeat after {len(bits)} chips, not {length}: "
            f"their polynomial is not primitive; try {example}"
        )
    return np.array(bits, dtype=np.uint8)


def gold_bits(degree: int, index: int) -> Array:
    """u ⊕ (v delayed by `index`) for a preferred pair; the last two indices are u and v themselves."""
    if require_count("degree", degree, 3) % 4 == 0:
        raise InputError(f"no Gold codes exist for a degree divisible by 4; use {degree - 1} or {degree + 1}")
    first = m_sequence_bits(degree)
    length, index = first.size, require_count("index", index, 0)
    if index > length + 1:
        raise InputError(f"index is {index}, and a Gold family of degree {degree} has 0 to {length + 1}")
    # Decimating by 2^k + 1 gives a preferred pair when gcd(degree, k) is 1 (odd degree) or 2.
    second = first[np.arange(length) * (3 if degree % 2 else 5) % length]
    return np.asarray(first ^ np.roll(second, index) if index < length else (first, second)[index - length])


def gps_ca_bits(prn: int) -> Array:
    if require_count("prn", prn) > len(_GPS_G2_DELAYS):
        raise InputError(f"prn is {prn}, and GPS C/A codes 1 to {len(_GPS_G2_DELAYS)} are available")
    g1, g2 = m_sequence_bits(10, (10, 3)), m_sequence_bits(10, (10, 9, 8, 6, 3, 2))
    return np.asarray(g1 ^ np.roll(g2, _GPS_G2_DELAYS[int(prn) - 1]))


def random_bits(length: int, seed: int) -> Array:
    """Balanced pseudo-random bits. They come from a hash, as NumPy's streams may change between versions."""
    length, seed = require_count("length", length, 2), require_count("seed", seed, 0)
    if length >= MAX_HARMONICS:
        raise InputError(f"length is {length:,}; it must be under {MAX_HARMONICS:,}")
    keys = np.frombuffer(hashlib.shake_128(str(seed).encode()).digest(8 * length), "<u8")
    return (np.argsort(keys, kind="stable") % 2).astype(np.uint8)
