# The radios that a scenario can name. docs/reference/radios.md describes the keys, and how to add your own.
# Everything here was read from the sources named; none of it was measured on hardware.
# `rates` lists convenient ones within each radio's range. `dc_width` is a margin, not a specification.

hackrf:
  label: HackRF One
  tuning: [1 MHz, 6 GHz]
  rates: [8M, 10M, 12.5M, 16M, 20M]
  filter_widths: [1.75M, 2.5M, 3.5M, 5M, 5.5M, 6M, 7M, 8M, 9M, 10M, 12M, 14M, 15M, 20M, 24M, 28M]
  filter_order: 5
  undersamples: yes
  dc_width: 10 kHz
  datatype: ci8
  least_bytes: 262144
  transmit: ['hackrf_transfer -t {file} -R -f {carrier} -s {rate} -b {filter} -a 0 -x 10']
  record: ['hackrf_transfer -r {file} -f {carrier} -s {rate} -b {filter} -n {samples} -a 0 -l 16 -g 16']
  record_suffix: cs8
  driver: hackrf
  note: With two HackRFs on one computer, add -d SERIAL to each command.
  sources:
    - "hackrf_transfer 2022.09's usage: tuning, the highest rate, and the filter's widths"
    - "HackRF's manual, Sampling Rate and Baseband Filters: 8 MS/s at least; a slope of 29 dB an octave"
    - "hackrf issue 714: files under 256 kB loop badly"

rtl-sdr:
  label: RTL-SDR
  tuning: [24 MHz, 1760 MHz]
  rates: [240k, 960k, 1.2M, 1.44M, 1.6M, 1.92M, 2.4M]
  dc_width: 2 kHz
  record: ['rtl_sdr -f {carrier} -s {rate} -g 20 -n {samples} {file}']
  record_suffix: cu8
  driver: rtlsdr
  sources:
    - "librtlsdr's rtlsdr_set_sample_rate: these rates divide its 28.8 MHz crystal exactly"
    - "superkuh.com/rtlsdr.html: the R820T's tuning range; the higher rates lose samples"

pluto:
  label: ADALM-Pluto
  tuning: [325 MHz, 3.8 GHz]
  rates: [2.5M, 4M, 5M, 8M, 10M, 12.5M, 16M, 20M, 25M]
  dc_width: 10 kHz
  duplex: yes
  one_rate: yes
  datatype: ci16
  least_bytes: 16384
  streams_up_to: 4 MS/s
  buffer_samples: 4194304
  transmit:
    - 'iio_attr -u usb: -q -o -c ad9361-phy altvoltage1 frequency {carrier}'
    - 'iio_attr -u usb: -q -o -c ad9361-phy voltage0 sampling_frequency {rate}'
    - 'iio_attr -u usb: -q -o -c ad9361-phy voltage0 rf_bandwidth {filter}'
    - 'iio_attr -u usb: -q -o -c ad9361-phy voltage0 hardwaregain -- -30'
    - 'iio_writedev -u usb: -c -b {samples} cf-ad9361-dds-core-lpc voltage0 voltage1 < {file}'
  record:
    - 'iio_attr -u usb: -q -o -c ad9361-phy altvoltage0 frequency {carrier}'
    - 'iio_attr -u usb: -q -i -c ad9361-phy voltage0 sampling_frequency {rate}'
    - 'iio_attr -u usb: -q -i -c ad9361-phy voltage0 rf_bandwidth {filter}'
    - 'iio_attr -u usb: -q -i -c ad9361-phy voltage0 gain_control_mode manual'
    - 'iio_attr -u usb: -q -i -c ad9361-phy voltage0 hardwaregain 30'
    - 'iio_readdev -u usb: -b {buffer} -s {samples} cf-ad9361-lpc voltage0 voltage1 > {file}'
  record_suffix: cs16
  driver: plutosdr
  device_arguments: 'usb:'
  note: "'usb:' finds a lone Pluto, for one program at a time. Otherwise give each -u its own address."
  sources:
    - "libiio 0.24's manual pages: the commands, and the devices' sample formats"
    - "Analog Devices UG-570 and its driver: the half-band filters, which follow the rate"
    - "sdrangel issue 56: the two converters' rates are linked"
    - "gr-iio's device_sink_impl.cc and fmcomms2_sink_impl.cc: a cyclic sink takes one buffer and repeats it"
    - "libiio issue 1216: over USB 2, buffers have gaps between them at high rates"

bladerf:
  label: bladeRF 1
  tuning: [300 MHz, 3.8 GHz]
  rates: [2M, 2.5M, 4M, 5M, 8M, 10M, 12.5M, 16M, 20M, 25M, 32M, 40M]
  filter_widths: [1.5M, 1.75M, 2.5M, 2.75M, 3M, 3.84M, 5M, 5.5M, 6M, 7M, 8.75M, 10M, 12M, 14M, 20M, 28M]
  undersamples: yes
  dc_width: 10 kHz
  duplex: yes
  datatype: ci16
  bits: 12
  least_bytes: 262144
  transmit:
    - >-
      bladeRF-cli -e 'set frequency tx {carrier}; set samplerate tx {rate}; set bandwidth tx {filter};
      set gain tx 30; tx config file="{file}" format=bin repeat=0 delay=0; tx start; tx wait'
  record:
    - >-
      bladeRF-cli -e 'set frequency rx {carrier}; set samplerate rx {rate}; set bandwidth rx {filter};
      set agc rx off; set gain rx 20; rx config file="{file}" format=bin n={samples}; rx start; rx wait'
  record_suffix: cs16
  driver: bladerf
  note: One program opens a bladeRF at a time. With two on one computer, add -d '*:serial=SERIAL' to each.
  sources:
    - "libbladeRF's bladeRF1.h and lms.c: rates to 40 MS/s, and the filter's widths at any rate"
    - "libbladeRF's bladerf1.c: gains of 17 to 73 dB to send, and -1 to 60 dB to receive"
    - "bladeRF-cli's interactive help: the commands, and samples within ±2048"

limesdr:
  label: LimeSDR Mini
  tuning: [10 MHz, 3.5 GHz]
  rates: [2M, 2.5M, 4M, 5M, 8M, 10M, 12.5M, 16M, 20M, 25M, 30M]
  filter_widths: [5M, 6M, 8M, 10M, 12.5M, 15M, 20M, 25M, 30M, 40M]
  undersamples: yes
  undersamples_from: 30 MHz
  dc_width: 10 kHz
  duplex: yes
  one_rate: yes
  datatype: cf32
  driver: lime
  undersampling_arguments: OVERSAMPLING=1
  note: For a LimeSDR-USB, which cannot undersample through Soapy, design again with 'limesdr-usb'.
  sources:
    - "LimeSuite's LimeSDR_mini.cpp: an oversampling of 1 bypasses the decimator; one rate for both directions"
    - "The same file: below 30 MHz it tunes with an NCO offset, which keeps the decimator on"
    - "LimeSDR Mini v2's documentation: its tuning range and highest rate"

limesdr-usb:
  label: LimeSDR-USB
  tuning: [100 kHz, 3.8 GHz]
  rates: [2M, 2.5M, 4M, 5M, 8M, 10M, 12.5M, 16M, 20M, 25M, 30M, 40M, 50M, 60M]
  filter_widths: [5M, 6M, 8M, 10M, 12.5M, 15M, 20M, 25M, 30M, 40M, 50M, 60M]
  dc_width: 10 kHz
  duplex: yes
  one_rate: yes
  datatype: cf32
  driver: lime
  sources:
    - "LimeSuite's SoapyLMS7/Settings.cpp: tuning to 3.8 GHz, rates to 65 MS/s, and which SetRate it calls"
    - "LimeSuite's lms7_device.cpp: that SetRate always decimates, and one clock feeds both directions"

usrp-b200:
  label: USRP B200
  tuning: [70 MHz, 6 GHz]
  rates: [250k, 500k, 1M, 2M, 2.5M, 4M, 5M, 8M, 10M, 12.5M, 16M, 20M, 25M, 32M, 40M, 50M, 56M]
  dc_width: 10 kHz
  duplex: yes
  datatype: ci16
  record:
    - >-
      /usr/libexec/uhd/examples/rx_samples_to_file --args type=b200 --freq {carrier} --rate {rate} --gain 30
      --type short --nsamps {samples} --file {file}
  record_suffix: cs16
  driver: uhd
  device_arguments: type=b200
  note: UHD's tx_samples_from_file ends its burst at each pass of a file, so GNU Radio transmits instead.
  sources:
    - "UHD's manual, USRP B2x0 Series: tuning, 56 MS/s at most, and no filter wider than the master clock"
    - "UHD 4.3's rx_samples_to_file, where Debian puts it"

sound-card:
  label: sound card
  tuning: [20 Hz, 88 kHz]
  rates: [48k, 96k, 192k]
  passband: 0.92
  duplex: yes
  sound: yes
  datatype: ri16
  least_bytes: 96000
  transmit: ['play -q {file} repeat -']
  record: ['rec -q -r {rate} -c 1 -b 16 {file} trim 0 {seconds}']
  record_suffix: wav
  driver: audio
  note: Turn off the microphone's echo cancellation, noise suppression and automatic gain.
  sources:
    - "SoX 14.4's manual: play, rec, repeat and trim"
