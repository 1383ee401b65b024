"""The receiver for one pilot: as a stream, or on one array."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from ddsdr.model.arrays import Array
from ddsdr.model.pilot import Pilot
from ddsdr.model.sampling import Sampling
from ddsdr.receiver.bank import Bank
from ddsdr.receiver.config import configure
from ddsdr.receiver.rows import join

if TYPE_CHECKING:
    from typing_extensions import Unpack

    from ddsdr.receiver.history import Findings
    from ddsdr.receiver.options import ReceiverOptions


class Receiver:
    """Is pushed samples in chunks of any size, and hands back rows of estimates (dtype `ROW`).

    For a file, `track` does this, and also handles its gaps, references, range and speed.

    Args:
        pilot: what was sent. Options that are left out take its values.
        sample_rate: of the pushed samples, in hertz.
        aligned: sample 0 starts a period, and each window is estimated by itself under the zero-mean
            prior. Otherwise the receiver acquires the pilot and follows it.
        first_sample: the first pushed sample's index in its file; times and delays count from index 0.
        options: each means what the flag of its name does; one left out takes the pilot's value.
            In hertz: `bandwidth` (two-sided), `receiver_rate` (or "full"), `doppler_std`, `max_doppler`,
            `carrier`, and `frequency_offset`, where the pilot sits in the samples.
            In seconds: `delay_std` (or "unknown"), `interval` from row to row, and `pilot_period` from
            pulse to pulse. Counts: `coherent_periods` in a row, and the most `paths`. `pfa` is the
            probability of finding a pilot in noise. True or False: `invert_spectrum`, `remove_dc`,
            `first_path`, `remove_clutter`, `bursts`, and `verbose`, which logs each search and lock.

    Example:
        >>> pilot = ddsdr.m_sequence(6, chip_rate=1e6)
        >>> iq = ddsdr.simulate(pilot, delay=3.2e-6, doppler=150, snr_db=20, periods=200, sample_rate=4e6)
        >>> receiver = ddsdr.Receiver(pilot, 4e6, coherent_periods=20)
        >>> batches = [receiver.push(iq[:20000]), receiver.push(iq[20000:]), receiver.finish()]
        >>> rows = np.concatenate(batches)
        >>> print(f"{rows['delay_s'][rows['locked'] == 1].mean():.2e} s")
        3.20e-06 s
        >>> receiver.detected, receiver.failure, receiver.findings.tones
        (True, '', [])
        >>> receiver.sampling.periods, receiver.undersampled
        (20, False)
    """

    def __init__(
        self,
        pilot: Pilot,
        sample_rate: float,
        *,
        aligned: bool = False,
        first_sample: int = 0,
        **options: Unpack[ReceiverOptions],
    ) -> None:
        self._bank = Bank(
            [configure(pilot, sample_rate, options)], aligned=aligned, first_sample=first_sample
        )
        self._status = self._bank.pilots[0]

    @property
    def sampling(self) -> Sampling:
        """The window in use: its `rate`, `bandwidth`, `periods`, `length` and `duration`."""
        return self._status.config.sampling

    @property
    def undersampled(self) -> bool:
        """Whether the pushed samples' own rate is below the bandwidth."""
        return self._status.config.undersampled

    @property
    def detected(self) -> bool:
        """Whether any row so far was locked."""
        return self._status.detected

    @property
    def failure(self) -> str:
        """Why no row was locked, and what to try; empty once one was."""
        return self._status.failure

    @property
    def findings(self) -> Findings:
        """What else was seen so far, as in `Acquisition.findings`."""
        return self._status.history.findings

    def push(self, samples: ArrayLike) -> Array:
        """Take the next samples.

        Args:
            samples: one channel's, of any length. They are copied.

        Returns:
            The rows that they complete. Some are held back until later samples, `gap` or `finish`.
        """
        return self._bank.push(np.array(samples))[0]

    def gap(self, seconds: float = 0.0, skipped: int = 0) -> Array:
        """Mark a break, such as an overflow or a retune.

        Args:
            seconds: the time that was lost; 0 if unknown.
            skipped: samples of that time that are in the file but are not pushed, such as NaN.

        Returns:
            The rows that were held back.

        Example:
            >>> pilot = ddsdr.m_sequence(6, chip_rate=1e6)
            >>> iq = ddsdr.simulate(pilot, delay=3.2e-6, doppler=150, snr_db=20, periods=200, sample_rate=4e6)
            >>> receiver = ddsdr.Receiver(pilot, 4e6, coherent_periods=20)
            >>> before = receiver.push(iq[:20000]), receiver.gap(1000 / 4e6)
            >>> after = np.concatenate([receiver.push(iq[21000:]), receiver.finish()])
            >>> print(f"{np.nanmean(after['delay_s']):.2e} s")
            3.20e-06 s
        """
        return self._bank.gap(seconds, skipped)[0]

    def finish(self) -> Array:
        """End the stream.

        Returns:
            The rows that were held back.

        Raises:
            InputError: the samples could not have held a pilot.
        """
        return self._bank.finish()[0]


def estimate(
    samples: ArrayLike,
    pilot: Pilot,
    sample_rate: float,
    *,
    aligned: bool = False,
    **options: Unpack[ReceiverOptions],
) -> Array:
    """Find the pilot in an array, and follow it. `track` also gives a summary, range and speed.

    Args:
        samples: one channel's.
        pilot: what was sent.
        sample_rate: of the samples, in hertz.
        aligned, options: as for `Receiver`.

    Returns:
        A row (dtype `ROW`) for each window and path. Use only those whose `locked` is 1.

    Example:
        >>> pilot = ddsdr.m_sequence(6, chip_rate=1e6)
        >>> iq = ddsdr.simulate(pilot, delay=3.2e-6, doppler=150, snr_db=20, periods=200, sample_rate=4e6)
        >>> rows = ddsdr.estimate(iq, pilot, 4e6, interval=2e-3)
        >>> locked = rows[rows["locked"] == 1]
        >>> print(f"{locked['delay_s'].mean():.2e} s, {locked['doppler_hz'].mean():.0f} Hz")
        3.20e-06 s, 150 Hz
    """
    bank = Bank([configure(pilot, sample_rate, options)], aligned=aligned)
    return join([*bank.push(samples), *bank.finish()])
