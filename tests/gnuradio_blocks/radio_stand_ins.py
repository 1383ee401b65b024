"""Runs compiled flowgraphs with stand-ins for the blocks of gr-soapy, gr-iio, gr-uhd and gr-audio.

As a script, it takes the folder of each job. It opens no device and no network. Each flowgraph that sends is
run first; what it sent then reaches the one that receives, through `radio_jobs.received`.
"""

import importlib
import json
import pickle
import sys
import traceback
from pathlib import Path
from typing import ClassVar

import numpy as np
from gnuradio import audio, blocks, gr, iio, soapy, uhd
from PyQt5 import Qt
from radio_jobs import Tuning, received, times_of

PLUTO_STREAMS_UP_TO = 4e6
LOST_SAMPLES = 12_345  # between two of its buffers, above that rate
SETTERS = {
    "rate": ("set_sample_rate", "set_samplerate", "set_samp_rate"),
    "carrier": ("set_frequency", "set_center_freq"),
    "filter_width": ("set_bandwidth",),
}


class Radio(gr.hier_block2):
    """Takes the calls that the real block has, and keeps the tuning."""

    latest: ClassVar = {}  # by whether it sends

    def __init__(self, real, sends, *, is_real=False, **tuning):
        ends = [gr.io_signature(1, 1, 4 if is_real else 8), gr.io_signature(0, 0, 0)]
        gr.hier_block2.__init__(self, "stand-in", *(ends if sends else ends[::-1]))
        self.real, self.is_real, self.tuning = real, is_real, Tuning(**tuning)
        self.arguments, self.buffer_size, self.cyclic = "", None, False
        Radio.latest[sends] = self

    def __getattr__(self, name):
        if not name.startswith("set_"):
            return super().__getattr__(name)
        assert hasattr(self.real, name), name

        def keep(*values):
            for key, setters in SETTERS.items():
                if name in setters:
                    setattr(self.tuning, key, float(max(values)))  # the other value is the channel, 0
            if name == "set_dc_offset_mode":
                assert not values[1], "gr-soapy refuses this for a radio with no automatic DC removal"

        return keep

    def collect(self, count):
        self.sink = blocks.vector_sink_f() if self.is_real else blocks.vector_sink_c()
        self.head = blocks.head(4 if self.is_real else 8, count)
        self.connect(self, self.head, self.sink)

    def play(self, samples):
        samples.real.astype("f4").tofile("air") if self.is_real else samples.astype("c8").tofile("air")
        self.source = blocks.file_source(4 if self.is_real else 8, "air")
        self.connect(self.source, self)


def replace_blocks(module, source, sink, make):
    for name in (source, sink):
        real = getattr(module, name)
        setattr(module, name, lambda *values, real=real, sends=name == sink: make(real, sends, *values))


def soapy_radio(real, sends, device, kind, channels, arguments, *_):
    bypassed = device == "driver=lime" and "OVERSAMPLING=1" in arguments
    decimates = device not in ("driver=hackrf", "driver=bladerf") and not bypassed
    radio = Radio(real, sends, decimates=decimates, is_butterworth=device == "driver=hackrf")
    radio.arguments = f"{device},{arguments}"
    return radio


def pluto(real, sends, uri, channels, buffer_size, cyclic=False):
    radio = Radio(real, sends, decimates=True)
    radio.arguments, radio.buffer_size, radio.cyclic = uri, buffer_size, cyclic
    return radio


def usrp(real, sends, arguments, *_):
    radio = Radio(real, sends, decimates=True)
    radio.arguments = arguments
    return radio


def sound_card(real, sends, rate, *_):
    return Radio(real, sends, is_real=True, rate=rate)


def built(name):
    """The flowgraph as its own main() makes it, with the defaults of its command line."""
    Radio.latest.clear()
    module = importlib.import_module(name)
    return getattr(module, name)(**vars(module.argument_parser().parse_args([])))


def run(folder):
    job, period, names = pickle.loads((folder / "plan.pickle").read_bytes())
    top = built(names[0])
    sender = Radio.latest[True]
    count = sender.buffer_size if sender.cyclic else round(4 * period * sender.tuning.rate)
    sender.collect(count)
    if False in Radio.latest:
        Radio.latest[False].play(np.zeros(16))
    top.run()
    loop = np.array(sender.sink.data())

    top = built(names[-1])
    receiver = Radio.latest[False]
    if True in Radio.latest:
        Radio.latest[True].collect(count)
    samples = received(job, loop, sender.tuning, receiver.tuning, times_of(job, receiver.tuning.rate))
    if receiver.buffer_size and receiver.tuning.rate > PLUTO_STREAMS_UP_TO:
        size = receiver.buffer_size
        times = np.arange(3 * (size + LOST_SAMPLES)) / receiver.tuning.rate
        samples = received(job, loop, sender.tuning, receiver.tuning, times).reshape(3, -1)[:, :size].ravel()
    receiver.play(samples)
    top.run()
    assert top.estimator.error is None
    kept = ("arguments", "buffer_size", "cyclic")
    return [vars(end.tuning) | {key: getattr(end, key) for key in kept} for end in (sender, receiver)]


if __name__ == "__main__":
    application = Qt.QApplication([])
    replace_blocks(soapy, "source", "sink", soapy_radio)
    replace_blocks(iio, "fmcomms2_source_fc32", "fmcomms2_sink_fc32", pluto)
    replace_blocks(uhd, "usrp_source", "usrp_sink", usrp)
    replace_blocks(audio, "source", "sink", sound_card)
    sys.path.insert(0, str(Path.cwd()))
    for folder in map(Path, sys.argv[1:]):
        try:
            outcome = run(folder)
        except Exception:  # so that each job fails in its own test
            outcome = traceback.format_exc()
        (folder / "outcome.json").write_text(json.dumps(outcome))
