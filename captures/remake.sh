#!/bin/sh
# Remake the example captures, beside this script or in the folder given.
set -eu
here=$(cd "$(dirname "$0")" && pwd)
mkdir -p "${1:-$here}"
cd "${1:-$here}"

ddsdr design "$here/../docs/scenarios/transmittable.yaml" -o pilot

ddsdr simulate --pilot pilot --delay 3ns --doppler 2kHz --snr-db 10 --periods 100 --seed 1 -o aligned

ddsdr simulate --pilot pilot --delay 1.234us --doppler -3kHz --snr-db 20 --periods 100 --seed 2 \
    --sample-rate 20M --tone 6.13M,10 --datatype ci8 -o wideband

ddsdr simulate --pilot pilot --delay 4.321us --doppler 1.5kHz --snr-db 10 --periods 400 --seed 3 \
    --clock-ppm 20 --dc-offset 0.02-0.01j --lost 2ms,17 --fade 3ms,200us,40 --datatype ci8 -o rough

ddsdr simulate --pilot pilot --delay 2.5us --doppler 800 --snr-db 25 --periods 100 --seed 4 \
    --echo 350ns,-4kHz,-15 --hardware-delay 730ns --reference-channel --datatype ci16_le -o echo
