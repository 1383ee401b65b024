"""Import this before GNU Radio: it skips the test module where GNU Radio is missing."""

import os
import threading

import numpy as np
import pytest

try:
    import pmt
    from gnuradio import blocks, channels, gr
except ImportError as error:
    reason = f"GNU Radio does not import ({error}); 'ddsdr gnuradio doctor' says what to type"
    if os.environ.get("DDSDR_REQUIRE_GNURADIO") == "1":
        pytest.fail(reason, pytrace=False)
    pytest.skip(reason, allow_module_level=True)

__all__ = ["blocks", "channels", "gr", "pmt"]

HANG_SECONDS = 300


def wait(top):
    """Wait for the flowgraph to end by itself; a hang fails the test instead of the whole run."""
    waiter = threading.Thread(target=top.wait, daemon=True)
    waiter.start()
    waiter.join(HANG_SECONDS)
    if waiter.is_alive():
        top.stop()
        pytest.fail("the flowgraph did not end")


def run(*chain, most_items=10**7):
    """Run blocks in a row into a sink; gives the samples and the tags as (offset, key, value)."""
    top, sink = gr.top_block(), blocks.vector_sink_c()
    top.connect(*chain, sink)
    top.start(most_items)
    wait(top)
    return np.array(sink.data(), np.complex64), tags_of(sink)


def tags_of(sink):
    return [(tag.offset, str(tag.key), pmt.to_python(tag.value)) for tag in sink.tags()]


def source_of(samples, tags=()):
    """`tags` are (offset, key, value), with a PMT or a plain value."""
    made = []
    for offset, key, value in tags:
        tag = gr.tag_t()
        tag.offset, tag.key = offset, pmt.intern(key)
        tag.value = value if isinstance(value, pmt.pmt_base) else pmt.to_pmt(value)
        made.append(tag)
    return blocks.vector_source_c(np.asarray(samples, np.complex64).tolist(), False, 1, made)


def rx_time(seconds, fraction):
    return pmt.make_tuple(pmt.from_uint64(seconds), pmt.from_double(fraction))


def series(pilot, times):
    """p(t) summed term by term, as a reference that shares nothing with the FFT paths."""
    return np.exp(2j * np.pi * np.outer(times, pilot.frequencies)) @ pilot.coefficients
