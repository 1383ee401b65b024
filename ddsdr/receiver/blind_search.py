"""Blind acquisition at the start of a capture."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ddsdr.errors import InputError
from ddsdr.model.arrays import Array
from ddsdr.model.pilot import Pilot
from ddsdr.receiver.acquisition.period import look_length, period_advice
from ddsdr.receiver.cancellers.chain import Front, sharing_a_front
from ddsdr.receiver.config import ReceiverConfig, configure
from ddsdr.receiver.front.buffer import Block
from ddsdr.receiver.history import History
from ddsdr.receiver.results import Acquisition
from ddsdr.receiver.samples import checked_samples, require_signal

if TYPE_CHECKING:
    from typing_extensions import Unpack

    from ddsdr.receiver.acquisition.acquirer import Attempt
    from ddsdr.receiver.options import ReceiverOptions


def acquire(
    samples: ArrayLike | Iterable[ArrayLike],
    pilot: Pilot,
    sample_rate: float,
    *,
    periods: int | None = None,
    first_sample: int = 0,
    keep_map: bool = False,
    **options: Unpack[ReceiverOptions],
) -> Acquisition:
    """Search the whole period and ±max_doppler for the pilot, then refine by maximum likelihood.

    Args:
        samples: an array, or an iterable of chunks, of which only the needed ones are read.
        pilot: what was sent.
        sample_rate: of the samples, in hertz.
        periods: how many to search, in groups of `coherent_periods` that are summed in power.
            By default one group, of up to 64 periods and 10 ms.
        first_sample: the first sample's index in its file; delays count from index 0.
        keep_map: also return the delay-Doppler map.
        options: as for `Receiver`.

    Returns:
        An `Acquisition`. Check `detected` before reading `paths`.

    Example:
        >>> pilot = ddsdr.m_sequence(6, chip_rate=1e6)
        >>> iq = ddsdr.simulate(pilot, delay=3.2e-6, doppler=150, snr_db=20, periods=200, sample_rate=4e6)
        >>> path = ddsdr.acquire(iq, pilot, 4e6, max_doppler=2e3).paths[0]
        >>> print(f"{path.delay_s:.2e} s, {path.doppler_hz:.1e} Hz")
        3.20e-06 s, 1.5e+02 Hz
    """
    config = configure(pilot, sample_rate, options)
    return acquire_all(samples, [config], periods=periods, first_sample=first_sample, keep_map=keep_map)[0]


def acquire_all(
    samples: ArrayLike | Iterable[ArrayLike],
    configs: Sequence[ReceiverConfig],
    *,
    periods: int | None = None,
    first_sample: int = 0,
    keep_map: bool = False,
) -> list[Acquisition]:
    """`acquire` for several pilots in one pass. Strong ones are subtracted, so that they hide no other."""
    from ddsdr.receiver.acquisition.cancellation import acquire_each  # loads numba
    from ddsdr.receiver.channel.sweep import find_sweep, sweep_length
    from ddsdr.receiver.single_search import SingleSearch
    from ddsdr.receiver.sweep_search import sweep_acquisition

    if configs[0].waveform.is_burst:
        raise InputError("--bursts gives a row for each arrival, which acquire does not; use estimate")
    searches = [SingleSearch(config, periods) for config in configs]
    groups = [[searches[index] for index in group] for group in sharing_a_front(configs)]
    fronts = [Front([search.history for search in group], first_sample) for group in groups]
    head = _Head(samples, first_sample)
    if len(configs) == 1 and periods is None and (length := sweep_length(configs[0])):
        if (sweep := find_sweep(configs[0], Block(head.take(length), first_sample))) is not None:
            return [sweep_acquisition(sweep, keep_map)]
    wanted = max(search.input_samples for search in searches)
    values = head.take(wanted)[:wanted]
    for config, search in zip(configs, searches, strict=True):
        require_signal(config, values.size, bool(values.any()), search.least_periods)
    attempts: dict[SingleSearch, Attempt] = {}
    for group, front in zip(groups, fronts, strict=True):
        block = Block(front.push(values, last=True), front.first_output)
        attempts |= dict(zip(group, acquire_each([search.run for search in group], block)[0], strict=True))

    def advice() -> str:
        """What more of the capture says against a lone pilot's period."""
        if len(configs) > 1:
            return ""
        config, more = configs[0], values
        with suppress(InputError):  # of samples that the search itself did not need
            more = head.take(round(look_length(config) * config.sample_rate / config.sampling.rate))
        return period_advice(config, Front([History(config, silent=True)], first_sample).push(more, True))

    return [search.result(attempts[search], keep_map, advice) for search in searches]


class _Head:
    """The first samples of an array or of an iterable of chunks, read only as far as they are wanted."""

    def __init__(self, samples: Any, first_sample: int) -> None:
        whole = isinstance(samples, np.ndarray) or (
            isinstance(samples, list | tuple) and not any(map(np.ndim, samples[:1]))
        )
        self._chunks, self._first = iter([samples] if whole else samples), first_sample
        self._read, self._unread = [np.zeros(0, np.complex64)], np.zeros(0)

    def take(self, wanted: int) -> Array:
        count = sum(part.size for part in self._read)
        while count < wanted:
            chunk = self._unread if len(self._unread) else next(self._chunks, None)
            if chunk is None:
                break
            needed, self._unread = np.split(np.atleast_1d(chunk), [wanted - count])
            self._read.append(checked_samples(needed, self._first + count).copy())
            count += needed.size
        return np.concatenate(self._read)
