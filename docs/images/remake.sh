#!/usr/bin/env bash
# Draws the manual's pictures again: all of them, or those that are named.
# gps needs DDSDR_TEST_RECORDINGS. gnuradio needs xvfb, ImageMagick, and `make pictures VENV=.venv-gnuradio`.
set -euo pipefail
images=$(cd "$(dirname "$0")" && pwd)
scenarios=$images/../scenarios
recordings=${DDSDR_TEST_RECORDINGS:+$(realpath "$DDSDR_TEST_RECORDINGS")}
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

# Store a picture under a name, with a palette: that takes a third of the room.
keep() {
    python -c 'import sys, PIL.Image as I; I.open(sys.argv[1]).convert("RGB").quantize().save(sys.argv[2], optimize=True)' \
        "$1" "$images/${2:-$1}"
}

# Run the commands of a guide, as it prints them.
follow() {
    awk '/^<!-- not run/ {skip = 1} /^```$/ {inside = skip = 0} inside && !skip; /^```sh/ {inside = 1}' \
        "$images/../guides/$1.md" >guide.sh
    bash -e guide.sh
}

demo() {
    ddsdr demo -o demo
    keep demo/demo.png demo.png
}

pilots() {
    ddsdr pilot zadoff-chu --period 10us -o zadoff-chu
    ddsdr analyze "$scenarios"/{paper,transmittable}.yaml zadoff-chu --receiver-rate 5M --delay-std unknown \
        --doppler-std 5k --snr-db 25 --draws 3000 --plot pilots.png
    keep pilots.png
}

pareto() {
    ddsdr pareto "$scenarios/paper.yaml" --kappa 1 2 4 --plot pareto.png
    keep pareto.png
}

montecarlo() {
    ddsdr montecarlo "$scenarios/transmittable.yaml" --plot montecarlo.png
    keep montecarlo.png
}

reproduce() {
    ddsdr reproduce -o paper
    keep paper/figures.png reproduce.png
}

gps() {
    [[ $recordings ]] || { echo "gps: skipped without DDSDR_TEST_RECORDINGS"; return; }
    ln -s "$recordings/pocketsdr/L1_20211202_084700_4MHz_IQ.bin" sky.bin
    follow gps
    keep sky.png gps-sky.png
    keep track.png gps-track.png
}

profile() {
    follow sounding
    keep hall.png profile.png
}

ranging() {
    follow ranging
    keep distance.png
    keep yard.png
}

radar() {
    follow radar
    keep people.png radar-tracks.png
    keep map.png radar-map.png
}

gnuradio() {
    python -c "import gnuradio.gr" 2>/dev/null || { echo "gnuradio: skipped without GNU Radio"; return; }
    export HOME=$PWD
    ddsdr gnuradio install
    ddsdr gnuradio examples -o .
    grcc loopback_qt.grc
    xvfb-run -a -s "-screen 0 1280x520x24" \
        sh -c 'timeout 92 python loopback_qt.py & sleep 90; import -window root shot.png; wait'
    keep shot.png gnuradio-loopback.png
}

(($#)) || set -- demo pilots pareto montecarlo reproduce gps profile ranging radar gnuradio
for picture; do
    (cd "$(mktemp -d -p "$scratch")" && "$picture")
done
