"""All that is done to samples before a pilot is sought: the front end, then the cancellers."""

from __future__ import annotations

from collections.abc import Sequence

from ddsdr.model.arrays import Array
from ddsdr.receiver import messages
from ddsdr.receiver.cancellers.clutter import NOTCH, ClutterCanceller, frame_seconds
from ddsdr.receiver.cancellers.tones import ToneCanceller
from ddsdr.receiver.config import ReceiverConfig
from ddsdr.receiver.front.buffer import SampleBuffer
from ddsdr.receiver.history import History


def sharing_a_front(configs: Sequence[ReceiverConfig]) -> list[list[int]]:
    """The pilots' indices, in groups for which the samples are prepared alike."""
    groups: dict[tuple[object, ...], list[int]] = {}
    for index, each in enumerate(configs):
        sampling = each.sampling
        filtered = (sampling.bandwidth, sampling.transition) if sampling.transition else None
        key = sampling.rate, filtered, each.frequency_offset, each.repeat if each.remove_clutter else None
        groups.setdefault(key, []).append(index)
    return list(groups.values())


class Front:
    """For one such group. The paper's estimator takes the samples with their tones."""

    def __init__(self, histories: Sequence[History], first_sample: int, cancels_tones: bool = True) -> None:
        config, self._history = histories[0].config, histories[0]
        self._front_end = config.front_end(first_sample)
        self.first_output = first = self._front_end.first_output
        self._cancellers: list[ClutterCanceller | ToneCanceller] = []
        self._tones = self._history.findings.tones
        for history in histories:
            history.findings.tones = self._tones
            if config.remove_clutter:
                history.findings.slowest_doppler_hz = NOTCH / frame_seconds(config)
        if config.remove_clutter:
            self._cancellers.append(ClutterCanceller(config, first, self._history.warn))
        if cancels_tones and not config.waveform.is_burst:
            self._cancellers.append(ToneCanceller([each.config for each in histories], first, self._tones))

    def push(self, samples: Array, last: bool) -> Array:
        """The samples at the receiver's rate that are ready. Nothing may follow the `last`."""
        pieces = [self._front_end.push(samples, copy=False), *([self._front_end.finish()] if last else [])]
        for canceller in self._cancellers:
            pieces = canceller.push(_joined(pieces), last)
        if self._tones:
            self._history.warn(messages.tones(self._tones), topic="tones")
        return _joined(pieces)


def _joined(pieces: list[Array]) -> Array:
    joined = SampleBuffer(0)
    for piece in pieces:
        joined.append(piece)
    return joined.samples
