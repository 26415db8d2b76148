#!/bin/sh
# The delay of audio beside video on a 400 kbit/s link between two network namespaces. Needs root.
# Usage: benches/audio_beside_video.sh [VIDEO]
set -eu
cd "$(dirname "$0")/.."

cargo build --release --quiet
listener=$(cargo bench -p ratelab --bench on_the_wire --no-run 2>&1 | sed -n 's/.*Executable.*(\(.*\))/\1/p')
export GST_PLUGIN_PATH="$PWD/target/release"

sender="ratecontrol-sender-$$"
receiver="ratecontrol-receiver-$$"
trap 'ip netns del "$sender"; ip netns del "$receiver"' EXIT
ip netns add "$sender"
ip netns add "$receiver"
ip -n "$sender" link add veth0 type veth peer name veth0 netns "$receiver"
ip -n "$sender" address add 192.0.2.1/24 dev veth0
ip -n "$receiver" address add 192.0.2.2/24 dev veth0
ip -n "$sender" link set veth0 up
ip -n "$receiver" link set veth0 up

if [ $# -gt 0 ]; then
    ln -sf "$(realpath "$1")" target/audio-beside-video.input
    source="filesrc location=target/audio-beside-video.input ! decodebin ! videoconvert ! videoscale"
else
    source="videotestsrc is-live=true horizontal-speed=1"
fi
source="$source ! video/x-raw,width=352,height=288"
audio="audiotestsrc is-live=true samplesperbuffer=160 ! mulawenc ! rtppcmupay timestamp-offset=0"
audio="$audio ! udpsink host=192.0.2.2 port=5006"
sink="udpsink host=192.0.2.2 port=5004"

measure_delay() {
    ip netns exec "$sender" tc qdisc add dev veth0 root tbf rate 400kbit burst 1600 latency 1s
    printf '%-16s' "$1"
    # shellcheck disable=SC2086 # gst-launch-1.0 takes its line as separate words.
    ip netns exec "$sender" timeout 12 gst-launch-1.0 -q $audio $2 &
    ip netns exec "$receiver" "$listener" audio-delay 192.0.2.2:5006
    wait
    ip netns exec "$sender" tc -s qdisc show dev veth0 | awk '/Sent/ { printf "%16s%.0f kbit/s in all\n", "", $2 * 8 / 12000 }'
    ip netns exec "$sender" tc qdisc del dev veth0 root
}

measure_delay "audio alone" ""
measure_delay "unpaced video" "$source ! x263enc bitrate=270000 ! rtph263ppay ! $sink"
measure_delay "paced video" "$source ! x263enc ! rtph263ppay ! ratepacer bitrate=400000 reserve=120000 ! $sink sync=false"
