"""Everything that a simulated link does to a pilot: the truth of a simulated capture."""

from __future__ import annotations

import cmath
import numbers
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, fields
from typing import Any, cast

from ddsdr.errors import (
    InputError,
    require_count,
    require_decibels,
    require_finite,
    require_flag,
    require_positive,
)
from ddsdr.simulation.multipath import PROFILES

MOST_CLOCK_PPM = 1e5
PHASE_NOISE_CORNERS = (300.0, 100e3)

Rows = Sequence[Sequence[float]]

# These are 0 when left out. An echo whose until_s is 0 stays to the end.
OPTIONAL_COLUMNS = ("phase_rad", "extra_speed_mps", "extra_acceleration_mps2", "from_s", "until_s")
COLUMNS = {
    "echoes": ("extra_delay_s", "extra_doppler_hz", "gain_db", *OPTIONAL_COLUMNS),
    "tones": ("frequency_hz", "over_pilot_db"),
    "lost": ("at_s", "count"),
    "bursts": ("at_s", "duration_s", "over_noise_db"),
    "fades": ("at_s", "duration_s", "depth_db"),
}


@dataclass(frozen=True)
class Channel:
    """The truth and the effects of `simulate`, checked. Its docstring says what each field means."""

    delay: float = 0.0
    doppler: float = 0.0
    snr_db: float | None = None
    gain: complex = 1.0
    clock_ppm: float = 0.0
    doppler_rate: float = 0.0
    dc_offset: complex = 0.0
    invert_spectrum: bool = False
    frequency_offset: float = 0.0
    tones: Rows = ()
    lost: Rows = ()
    bursts: Rows = ()
    fades: Rows = ()
    echoes: Rows = ()
    bit_periods: int | None = None
    hardware_delay: float = 0.0
    reference_channel: bool = False
    reference_snr_db: float | None = None
    pilot_period: float | None = None
    multipath: str | None = None
    delay_spread: float | None = None
    taps: Sequence[tuple[float, complex]] = ()
    speed: float = 0.0
    acceleration: float = 0.0
    carrier: float | None = None
    propagation_speed: float | None = None
    crystal_ppm: float = 0.0
    phase_noise_dbc: float | None = None
    phase_noise_corners: tuple[float, float] | None = None
    tx_image_db: float | None = None
    rx_image_db: float | None = None
    amplifier_backoff_db: float | None = None
    radio_passband: float | None = None
    analog_bandwidth: float | None = None
    real: bool = False

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if field.name in _CHECKS and not (value is None and field.default is None):
                object.__setattr__(self, field.name, _CHECKS[field.name](field.name, value))
        if abs(self.gain) < 1e-15:
            raise InputError("gain is zero, and the noise scales with it; for noise alone use snr_db=-100")
        for *_, start, end in self.echoes:
            if 0 < end <= start:
                raise InputError(
                    f"an echo comes at {start:g} s and goes at {end:g} s; give the earlier time first"
                )
        if self.bursts and self.snr_db is None:
            raise InputError("a burst's level is relative to the noise, and there is none; give an SNR")
        if self.reference_snr_db is not None and not self.reference_channel:
            raise InputError("a reference SNR needs the reference channel; ask for that too")
        if (self.multipath is None) != (self.delay_spread is None):
            raise InputError(
                "a multipath model and its RMS delay spread go together, such as TDL-A and 100 ns"
            )
        if self.multipath and self.taps:
            raise InputError("a multipath model draws its own taps; give the model or the taps")
        if self.phase_noise_corners and self.phase_noise_dbc is None:
            raise InputError("the phase noise has corners but no level; give that too, such as -90 dBc/Hz")
        if self.real and (self.invert_spectrum or self.rx_image_db is not None or self.dc_offset.imag):
            raise InputError(
                "a real capture has no Q, so no inverted spectrum, receiver's image or complex DC offset; "
                "leave those out, or simulate a complex one"
            )

    @property
    def echo_moves(self) -> bool:
        return any(speed or acceleration for *_, speed, acceleration, _, _ in self.echoes)

    @property
    def shifts_carrier(self) -> bool:
        return bool(self.speed or self.acceleration or self.crystal_ppm or self.echo_moves)

    def check_carrier(self, bandwidth: float) -> None:
        if self.shifts_carrier and (self.carrier is None or self.carrier < bandwidth / 2):
            raise InputError(
                "motion and a crystal's error need a carrier above the pilot's band; give one with its unit, "
                "such as --carrier 2.4GHz"
            )


def _complex(name: str, value: complex) -> complex:
    if not isinstance(value, numbers.Complex) or not cmath.isfinite(value) or abs(complex(value)) > 1e15:
        raise InputError(f"{name} must be a real or complex number under 1e15, not {value!r}")
    return complex(value)


def _ppm(name: str, value: float) -> float:
    if abs(require_finite(name, value)) > MOST_CLOCK_PPM:
        raise InputError(f"{name} is {value:g}; give parts per million, such as 20")
    return float(value)


def _decibels_down(name: str, value: float) -> float:
    """A fade or an image lies below the signal, whichever sign it is given."""
    return abs(require_decibels(name, value))


def _under_the_carrier(name: str, value: float) -> float:
    if require_decibels(name, value) >= 0:
        raise InputError(f"{name} is {value:g}; give a level under the carrier in dBc/Hz, such as -90")
    return float(value)


def _share(name: str, value: float) -> float:
    if not 0 < require_finite(name, value) < 1:
        raise InputError(f"{name} is {value:g}; give a share of the sample rate between 0 and 1, such as 0.8")
    return float(value)


def _model(name: str, value: str) -> str:
    if str(value).upper() not in PROFILES:
        raise InputError(f"{name} is {value!r}; choose from {', '.join(PROFILES)}")
    return value.upper()


def _corners(name: str, value: Sequence[float]) -> tuple[float, ...]:
    corners = tuple(require_positive(name, each) for each in value) if isinstance(value, Iterable) else ()
    if len(corners) != 2 or corners[0] > corners[1]:
        raise InputError(f"{name} must be two frequencies in hertz, the lower first, not {value!r}")
    return corners


def _taps(name: str, rows: Rows) -> tuple[tuple[float, complex], ...]:
    table = _table(name, rows, ("extra_delay_s", "complex gain"))
    taps = tuple((require_finite("a tap's delay", at), _complex("a tap's gain", gain)) for at, gain in table)
    if taps and not any(gain for _, gain in taps):
        raise InputError("every tap's gain is zero; give gains as amplitudes, such as 1 or 0.3-0.1j")
    return taps


def _table(name: str, rows: Rows, columns: tuple[str, ...]) -> Rows:
    """The rows, each with a value for every column."""
    required = [column for column in columns if column not in OPTIONAL_COLUMNS]
    try:
        table = [tuple(row) for row in rows]
    except TypeError:
        table = [()]
    if any(not len(required) <= len(row) <= len(columns) for row in table):
        more = f"[, {', '.join(columns[len(required) :])}]" * (len(columns) > len(required))
        raise InputError(f"{name} must be a list of ({', '.join(required)}{more}), not {rows!r}")
    return [row + (0.0,) * (len(columns) - len(row)) for row in table]


def _checked_rows(name: str, rows: Rows) -> Rows:
    columns = COLUMNS[name]
    return tuple(
        tuple(_checked_cell(name, column, value) for column, value in zip(columns, row, strict=True))
        for row in _table(name, rows, columns)
    )


def _checked_cell(table: str, column: str, value: float) -> float:
    name = f"{column} in {table}"
    if column == "count":
        return require_count(name, cast(int, value))
    if column == "duration_s":
        return require_positive(name, value)
    if column == "depth_db":
        return _decibels_down(name, value)
    if column.endswith("_db"):
        return require_decibels(name, value)
    if require_finite(name, value) < 0 and column in ("at_s", "from_s", "until_s"):
        raise InputError(f"{name} is {value:g}; count seconds from the capture's first sample")
    return float(value)


_CHECKS: dict[str, Callable[[str, Any], object]] = {
    **dict.fromkeys(("delay", "hardware_delay", "speed", "acceleration"), require_finite),
    **dict.fromkeys(("doppler", "doppler_rate", "frequency_offset"), require_finite),
    **dict.fromkeys(("snr_db", "reference_snr_db", "amplifier_backoff_db"), require_decibels),
    **dict.fromkeys(("pilot_period", "delay_spread", "propagation_speed"), require_positive),
    **dict.fromkeys(("carrier", "analog_bandwidth"), require_positive),
    **dict.fromkeys(("gain", "dc_offset"), _complex),
    **dict.fromkeys(("clock_ppm", "crystal_ppm"), _ppm),
    **dict.fromkeys(("tx_image_db", "rx_image_db"), _decibels_down),
    **dict.fromkeys(COLUMNS, _checked_rows),
    **dict.fromkeys(("invert_spectrum", "reference_channel", "real"), require_flag),
    "bit_periods": require_count,
    "multipath": _model,
    "taps": _taps,
    "phase_noise_dbc": _under_the_carrier,
    "phase_noise_corners": _corners,
    "radio_passband": _share,
}
