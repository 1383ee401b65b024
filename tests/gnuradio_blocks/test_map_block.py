"""The range-Doppler map puts a target where its axes say."""

import flowgraphs  # noqa: F401  (skips this module where GNU Radio is missing)
import numpy as np
import pmt
import pytest
from gnuradio import blocks, gr
from scipy import constants

import ddsdr
import flowgraph_blocks

PILOT, RATE, CARRIER = ddsdr.m_sequence(6, chip_rate=1e6), 2e6, 2.45e9


@pytest.mark.parametrize("min_range", [0.0, -2000.0])
def test_the_peak_lies_at_the_targets_range_and_speed(min_range):
    echo = (2 * 1234 / constants.c, 0, -40, 0, 2 * -12.3)
    samples = ddsdr.simulate(PILOT, echoes=[echo], snr_db=30, periods=4000, sample_rate=RATE, carrier=CARRIER)
    mapper = flowgraph_blocks.RangeDopplerMap(
        PILOT, RATE, 3000, 50, min_range=min_range, interval=0.02, carrier=CARRIER, two_way=True
    )
    top, store = gr.top_block(), blocks.message_debug()
    top.connect(blocks.vector_source_c(samples.tolist()), mapper)
    top.msg_connect(mapper, "map", store, "store")
    top.run()
    assert mapper.error is None and store.num_messages() == 3
    for index in range(3):
        levels = np.reshape(pmt.f32vector_elements(pmt.cdr(store.get_message(index))), (120, 120))
        row, column = np.array(np.unravel_index(levels.argmax(), levels.shape)) + 0.5
        assert np.interp(column, [0, 120], [min_range, 3000]) == pytest.approx(1234, abs=50)
        assert np.interp(row, [0, 120], [50, -50]) == pytest.approx(-12.3, abs=1.2)
        assert levels.max() == pytest.approx(10 * np.log10(0.1 * PILOT.bandwidth * 0.02), abs=4)


def test_bad_input_names_its_cure():
    with pytest.raises(ddsdr.InputError, match="needs a carrier"):
        flowgraph_blocks.RangeDopplerMap(PILOT, RATE, 3000, 50)
    with pytest.raises(ddsdr.InputError, match="raise max_range"):
        flowgraph_blocks.RangeDopplerMap(PILOT, RATE, 0, 50, carrier=CARRIER)
