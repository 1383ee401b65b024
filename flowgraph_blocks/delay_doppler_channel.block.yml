id: ddsdr_delay_doppler_channel
label: Delay-Doppler Channel
category: '[ddsdr]'
flags: [python]

parameters:
- {id: sample_rate, label: Sample Rate, dtype: real, default: samp_rate}
- {id: delay, label: Delay (s), dtype: real, default: '0.0'}
- {id: doppler, label: Doppler (Hz), dtype: real, default: '0.0'}
- {id: gain_db, label: Gain (dB), dtype: real, default: '0.0', hide: "${ 'none' if gain_db else 'part' }"}
- {id: phase, label: Phase (rad), dtype: real, default: '0.0', hide: "${ 'none' if phase else 'part' }"}
- id: noise
  label: Noise Set By
  dtype: enum
  default: voltage
  options: [voltage, snr]
  option_labels: [Voltage, SNR of a pilot]
  hide: part
- {id: noise_voltage, label: Noise Voltage, dtype: real, default: '0.0', hide: "${ 'none' if noise == 'voltage' else 'all' }"}
- {id: snr_db, label: SNR (dB), dtype: real, default: '20.0', hide: "${ 'none' if noise == 'snr' else 'all' }"}
- {id: pilot, label: Pilot or Scenario, dtype: file_open, hide: "${ 'part' if noise == 'snr' else 'all' }"}
- {id: seed, label: Seed, dtype: int, default: '0', hide: part}

inputs:
- {domain: stream, dtype: complex}

outputs:
- {domain: stream, dtype: complex}

asserts:
- ${ sample_rate > 0 }
- ${ abs(delay) * sample_rate <= 2**20 }
- ${ abs(doppler) <= sample_rate / 2 }
- ${ noise_voltage >= 0 }
- ${ noise == 'voltage' or len(pilot) > 0 }
- ${ seed >= 0 }

templates:
  imports: import flowgraph_blocks
  make: |-
    flowgraph_blocks.DelayDopplerChannel(
        ${sample_rate}, delay=${delay}, doppler=${doppler}, gain_db=${gain_db}, phase=${phase},
    % if noise == 'snr':
        snr_db=${snr_db}, pilot=${pilot},
    % else:
        noise_voltage=${noise_voltage},
    % endif
        seed=${seed})
  callbacks:
  - set_delay(${delay})
  - set_doppler(${doppler})
  - set_gain_db(${gain_db})
  - set_phase(${phase})
  - "${ 'set_snr_db' if noise == 'snr' else 'set_noise_voltage' }(${ snr_db if noise == 'snr' else noise_voltage })"

documentation: |-
  y(t) = gain * x(t - delay) * exp(+j 2 pi doppler t) + white noise, with t = 0 at the first sample.

  Delay: in seconds, of either sign and any fraction of a sample. The block adds none of its own.
  Doppler: in hertz. It does not move the delay.
  Gain, Phase: of the signal.
  Noise Voltage: the RMS of the complex noise, as in GNU Radio's Channel Model.
  SNR: P/(B N0) at the output, when the input is the given pilot at an amplitude of 1.

  All of these can change while the flowgraph runs. Tags keep their offsets.

file_format: 1
