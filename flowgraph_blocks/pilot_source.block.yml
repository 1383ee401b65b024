id: ddsdr_pilot_source
label: Pilot Source
category: '[ddsdr]'
flags: [python]

parameters:
- {id: pilot, label: Pilot or Scenario, dtype: file_open}
- {id: sample_rate, label: Sample Rate, dtype: real, default: samp_rate}
- {id: amplitude, label: Amplitude, dtype: real, default: '1.0'}
- {id: periods, label: Periods (0 = for ever), dtype: int, default: '0', hide: "${ 'none' if periods else 'part' }"}
- {id: tag_every, label: Tag Every (periods), dtype: int, default: '1', hide: part}

inputs:
- {domain: message, id: pilot, optional: true}

outputs:
- {domain: stream, dtype: complex}

asserts:
- ${ len(pilot) > 0 }
- ${ sample_rate > 0 }
- ${ periods >= 0 }
- ${ tag_every >= 0 }

templates:
  imports: import flowgraph_blocks
  make: |-
    flowgraph_blocks.PilotSource(
        ${pilot}, ${sample_rate}, amplitude=${amplitude}, periods=${periods}, tag_every=${tag_every})
  callbacks:
  - set_pilot(${pilot})
  - set_amplitude(${amplitude})

documentation: |-
  Plays a pilot without a seam, whether or not a period is a whole number of samples.

  Pilot or Scenario: a SigMF pilot file, or a YAML scenario, which is designed when the flowgraph starts.
  Sample Rate: in samples per second, at least the pilot's bandwidth.
  Amplitude: scales the pilot, whose peak is at most 1.
  Periods: the stream ends after this many.
  Tag Every: periods from one "pilot_start" tag to the next; 0 for none. The value is the period's number. Tags are slow in Python: keep them under about 10,000 a second.

  A message on "pilot" swaps the pilot where the next period starts. It is a file's path as a symbol, or one period at this sample rate as a complex vector or PDU.

file_format: 1
