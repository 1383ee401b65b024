"""All that is done to samples before a pilot is sought: the front end, then clutter and tones."""

from __future__ import annotations

from collections.abc import Sequence

from ddsdr.model.arrays import Array
from ddsdr.receiver import messages
from ddsdr.receiver.cancellers.clutter import NOTCH, ClutterCanceller
from ddsdr.receiver.cancellers.tones import ToneCanceller
from ddsdr.receiver.config import ReceiverConfig
from ddsdr.receiver.front.buffer import SampleBuffer
from ddsdr.receiver.history import History


def sharing_a_front(pilots: Sequence[ReceiverConfig]) -> list[list[int]]:
    """The pilots' indices, in groups for which the samples are prepared alike."""
    groups: dict[tuple[object, ...], list[int]] = {}
    for index, each in enumerate(pilots):
        sampling = each.sampling
        filtered = (sampling.bandwidth, sampling.transition) if sampling.transition else None
        key = sampling.rate, filtered, each.frequency_offset, each.repeat if each.remove_clutter else None
        groups.setdefault(key, []).append(index)
    return list(groups.values())


class Front:
    """`clean` is false for the paper's estimator, which takes the samples as they are."""

    def __init__(
        self,
        pilots: Sequence[ReceiverConfig],
        histories: Sequence[History],
        first_sample: int,
        clean: bool = True,
    ) -> None:
        config, self._history = pilots[0], histories[0]
        self._front_end = config.front_end(first_sample)
        self.first_output = first = self._front_end.first_output
        self._stages: list[ClutterCanceller | ToneCanceller] = []
        self._tones = self._history.findings.tones
        for history in histories:
            history.findings.tones = self._tones
            if config.remove_clutter:
                history.findings.slowest_doppler_hz = NOTCH / config.clutter_frame
        if config.remove_clutter:
            self._stages.append(ClutterCanceller(config, first, self._history.say))
        if clean and not config.bursts:
            self._stages.append(ToneCanceller(pilots, first, self._tones))

    def push(self, samples: Array, last: bool) -> Array:
        """The samples at the receiver's rate that are ready. Nothing may follow the `last`."""
        pieces = [self._front_end.push(samples, copy=False), *([self._front_end.finish()] if last else [])]
        for stage in self._stages:
            pieces = stage.push(_joined(pieces), last)
        if self._tones:
            self._history.say(messages.tones(self._tones), topic="tones")
        return _joined(pieces)


def _joined(pieces: list[Array]) -> Array:
    joined = SampleBuffer(0)
    for piece in pieces:
        joined.append(piece)
    return joined.samples
