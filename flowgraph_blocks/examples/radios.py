"""The transmit and receive examples, set up for the radios that a pilot was designed for."""

from __future__ import annotations

import math

from ddsdr.io.pilots.radio_files import radio_format
from ddsdr.model.job import range_per_delay
from ddsdr.model.pilot import Pilot
from ddsdr.model.radios import Radio, RadioSetting
from flowgraph_blocks.examples.editing import (
    Flowgraph,
    add_block,
    block_named,
    connect,
    insert_after,
    merge,
    set_value,
)

_SOAPY_BLOCKS = {"hackrf": "hackrf", "rtlsdr": "rtlsdr", "bladerf": "bladerf", "lime": "limesdr"}
_IIO_DRIVER = "plutosdr"
_IIO_USUAL_BUFFER, _IIO_LONGEST_BUFFER = 2**15, 2**22
_LEAST_BUFFER_SECONDS = 0.05  # so that a short stall of the computer loses nothing
_BELOW = 1040  # the receiver's blocks, on Companion's canvas


def set_up_transmitter(flowgraph: Flowgraph, pilot: Pilot, setting: RadioSetting) -> None:
    radio = setting.radio
    _set_radio(flowgraph, pilot, setting, "sink", radio.device_arguments)
    if radio.sound:
        turn = {"phase_inc": "6.283185307179586 * carrier / samp_rate"}
        add_block(flowgraph, "to_carrier", "blocks_rotator_cc", turn, (288, 320))
        add_block(flowgraph, "real_part", "blocks_complex_to_real", {}, (488, 320))
        insert_after(flowgraph, "source", "to_carrier")
        insert_after(flowgraph, "to_carrier", "real_part")
    if radio.driver == _IIO_DRIVER:
        # The radio repeats one buffer by itself, so nothing streams and no underflow can break the pilot.
        samples = round(radio_format(pilot, radio, setting.rate)["periods"] * pilot.period * setting.rate)
        remark = "The buffer holds whole periods of this pilot"
        block_named(flowgraph, "radio")["parameters"].update(
            cyclic="True", buffer_size=str(samples), comment=remark
        )


def set_up_receiver(flowgraph: Flowgraph, pilot: Pilot, setting: RadioSetting) -> None:
    radio = setting.radio
    extra = radio.undersampling_arguments if _needs_whole_band(pilot, setting) else ""
    _set_radio(flowgraph, pilot, setting, "source", ",".join(filter(None, (radio.device_arguments, extra))))
    metres = range_per_delay(pilot.two_way, pilot.propagation_speed)
    doppler = pilot.max_doppler or 0.5 / pilot.period
    row = pilot.period * pilot.coherent_periods
    set_value(flowgraph, "row_rate", f"{1 / row:.4g}")
    set_value(flowgraph, "max_range", f"{pilot.period * metres:.4g}")
    set_value(flowgraph, "max_speed", f"{doppler * metres / (pilot.carrier or 1.0):.4g}")
    if pilot.two_way:
        block_named(flowgraph, "estimator")["parameters"].update(_past_the_leak(pilot))
    if radio.sound:
        add_block(flowgraph, "as_complex", "blocks_float_to_complex", {}, (264, 208))
        insert_after(flowgraph, "radio", "as_complex")
        block_named(flowgraph, "estimator")["parameters"]["frequency_offset"] = "carrier"
        block_named(flowgraph, "spectrum")["parameters"].update(fc="0", freqhalf="False")
    if radio.driver == _IIO_DRIVER:
        _set_receive_buffer(flowgraph, radio, setting.rate, row)


def add_transmitter(receiver: Flowgraph, transmitter: Flowgraph) -> None:
    """Put the transmitter's blocks below the receiver's. Each end keeps its own rate, filter and gain."""
    merge(receiver, transmitter, ("pilot", "frequency", "carrier"), "tx_", _BELOW)
    block_named(receiver, "tx_gain")["parameters"]["label"] = "Transmit gain (dB)"


def _past_the_leak(pilot: Pilot) -> dict[str, str]:
    """The estimator's parameters for a radar. On two clocks nothing stands still, not even the leak."""
    job = pilot.scenario.job if pilot.scenario else None
    if job is not None and job.clock_error:
        return {"paths": "2", "relative_to_first_path": "True", "stream_path": "1"}
    return {"remove_clutter": "True"}


def _needs_whole_band(pilot: Pilot, setting: RadioSetting) -> bool:
    """Whether the pilot has power where a decimating filter would cut it."""
    used = 2 * abs(pilot.frequencies[pilot.coefficients != 0]).max()
    return setting.radio.undersamples_at(pilot.carrier) and not setting.radio.passes(used, setting.rate)


def _set_receive_buffer(flowgraph: Flowgraph, radio: Radio, rate: float, row: float) -> None:
    longest = radio.buffer_samples or _IIO_LONGEST_BUFFER
    wanted = max(_IIO_USUAL_BUFFER, 2 ** math.ceil(math.log2(max(row, _LEAST_BUFFER_SECONDS) * rate)))
    samples = longest if radio.leaves_gaps(rate) else min(wanted, longest)
    add_block(flowgraph, "buffer_size", "variable", {"value": str(samples)}, (1000, 112))
    block_named(flowgraph, "radio")["parameters"]["buffer_size"] = "buffer_size"
    if radio.leaves_gaps(rate):
        _mark_buffers(flowgraph)


def _mark_buffers(flowgraph: Flowgraph) -> None:
    """Tag each buffer's start as gr-soapy tags an overflow: with rx_rate, and rx_freq as it was before.

    A strobe's first tag comes after one interval. So rx_freq comes twice as often, to be known by then.
    """
    remark = "Tells the estimator that samples may be lost before each buffer"
    adder = {"type": "complex", "num_inputs": "3", "comment": remark}
    add_block(flowgraph, "marked", "blocks_add_xx", adder, (400, 208))
    insert_after(flowgraph, "radio", "marked")
    tags = (("rx_rate", "samp_rate", "buffer_size"), ("rx_freq", "carrier", "buffer_size // 2"))
    for port, (key, value, interval) in enumerate(tags, 1):
        strobe = {"key": f"pmt.intern('{key}')", "value": f"pmt.from_double({value})", "nsamps": interval}
        add_block(flowgraph, f"{key}_tags", "blocks_tags_strobe", strobe, (8, 464 + 128 * port))
        connect(flowgraph, f"{key}_tags", "marked", port)


def _set_radio(flowgraph: Flowgraph, pilot: Pilot, setting: RadioSetting, end: str, arguments: str) -> None:
    # Companion rounds a parameter's default to six digits, so the exact carrier stands in a variable.
    set_value(flowgraph, "carrier", f"frequency or {pilot.carrier!r}")
    set_value(flowgraph, "samp_rate", repr(setting.rate))
    set_value(flowgraph, "filter_width", repr(setting.filter_width))
    block = block_named(flowgraph, "radio")
    block["id"], block["parameters"] = _radio_block(setting.radio.driver, end, ascii(arguments))


def _radio_block(driver: str, end: str, arguments: str) -> tuple[str, dict[str, str]]:
    """GNU Radio's block for a driver, and its parameters. A radio's own text enters only as literals."""
    sending = end == "sink"
    if driver == "audio":
        return f"audio_{end}", {"samp_rate": "round(samp_rate)", "device_name": arguments}
    if driver == _IIO_DRIVER:
        gain = {"attenuation1": "30 - gain"} if sending else {"gain1": "'manual'", "manual_gain1": "gain"}
        tuning = {"frequency": "round(carrier)", "samplerate": "round(samp_rate)"}
        return f"iio_pluto_{end}", {"uri": arguments, "bandwidth": "round(filter_width)", **tuning, **gain}
    common = {"type": "fc32", "samp_rate": "samp_rate"}
    if driver == "uhd":
        tuning = {"center_freq0": "carrier", "gain0": "gain", "ant0": "'TX/RX'" if sending else "'RX2'"}
        return f"uhd_usrp_{end}", {**common, "dev_addr": arguments, "sync": "none", **tuning}
    common["dev_args"] = arguments
    if driver not in _SOAPY_BLOCKS or (sending and driver == "rtlsdr"):
        tuning = {"center_freq0": "carrier", "bandwidth0": "filter_width", "gain0": "gain"}
        # The block asks for automatic DC removal by default, and fails on a radio that has none.
        offset = {} if sending else {"dc_removal0": "False"}
        return f"soapy_custom_{end}", {**common, "driver": ascii(driver), **tuning, **offset}
    tuning = {"center_freq": "carrier", "vga" if sending and driver == "hackrf" else "gain": "gain"}
    width = {} if driver == "rtlsdr" else {"bandwidth": "filter_width"}
    return f"soapy_{_SOAPY_BLOCKS[driver]}_{end}", {**common, **tuning, **width}
