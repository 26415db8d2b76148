#!/bin/sh
# rtplinksink and rtplinksrc across `tc tbf` between two network namespaces: the rate halves, then
# doubles, then a TCP transfer joins. Needs root and iperf3, and takes 80 s.
# Usage: benches/shaped_link.sh [VIDEO]
# The environment may set TCP (cubic), QUEUE (100ms), ENCODER and GST_PLUGIN_PATH. With ROUTER=1 the
# bottleneck is in a third namespace, where the kernel does not hold TCP's part of the queue short.
set -eu

source="videotestsrc is-live=true pattern=zone-plate kx2=20 ky2=20 kt=1"
if [ $# -gt 0 ]; then
    source="filesrc location=$(realpath "$1") ! decodebin ! videoconvert ! videoscale"
fi
cd "$(dirname "$0")/.."
if [ -z "${GST_PLUGIN_PATH:-}" ]; then
    cargo build --release --quiet
    export GST_PLUGIN_PATH="$PWD/target/release"
fi

sender="ratecontrol-sender-$$"
receiver="ratecontrol-receiver-$$"
router="ratecontrol-router-$$"
log=$(mktemp)
trap 'for namespace in $sender $receiver $router; do ip netns del "$namespace"; done; rm "$log"' EXIT
for namespace in $sender $receiver $router; do ip netns add "$namespace"; done
if [ -n "${ROUTER:-}" ]; then
    shaper=$router
    ip -n "$sender" link add veth0 type veth peer name veth1 netns "$router"
    ip -n "$router" link add veth0 type veth peer name veth0 netns "$receiver"
    ip -n "$router" link add bridge up type bridge
    for port in veth1 veth0; do ip -n "$router" link set "$port" master bridge up; done
else
    shaper=$sender
    ip -n "$sender" link add veth0 type veth peer name veth0 netns "$receiver"
fi
ip -n "$sender" address add 192.0.2.1/24 dev veth0
ip -n "$receiver" address add 192.0.2.2/24 dev veth0
ip -n "$sender" link set veth0 up
ip -n "$receiver" link set veth0 up

set_link_rate() {
    kilobits=$1
    tc -n "$shaper" qdisc replace dev veth0 root tbf rate "$1kbit" burst 3000 latency "${QUEUE:-100ms}"
}

# Prints what reaches the receiver in $2 seconds, from the log of its fakesinks.
measure_phase() {
    start=$(wc -l <"$log")
    sleep "$2"
    tail -n "+$start" "$log" | awk -v name="$1" -v seconds="$2" -v link="$kilobits" '
        /packets.*chain/ { match($0, /[0-9]+ bytes/); bytes += substr($0, RSTART) + 42 }
        /pictures.*chain/ { pictures++ }
        END {
            rate = bytes * 8 / seconds / 1000
            printf "%-28s %5.0f of %d kbit/s (%3.0f%%), %4.1f pictures a second\n",
                name, rate, link, 100 * rate / link, pictures / seconds
        }'
}

set_link_rate 2000
ip netns exec "$receiver" timeout 80 gst-launch-1.0 -fv rtplinksrc port=5004 insecure=true encoding-name=H264 ! \
    tee name=t ! queue ! decodebin ! fakesink name=pictures silent=false sync=false async=false \
    t. ! fakesink name=packets silent=false sync=false async=false >"$log" &
# shellcheck disable=SC2086 # gst-launch-1.0 takes its line as separate words.
ip netns exec "$sender" timeout 80 gst-launch-1.0 -fq $source ! video/x-raw,width=640,height=360 ! \
    adaptiveq encoder="${ENCODER:-x264enc speed-preset=ultrafast}" ! rtph264pay config-interval=1 ! \
    rtplinksink host=192.0.2.2 port=5004 insecure=true &
ip netns exec "$receiver" timeout 80 iperf3 --server --one-off >/dev/null &

sleep 4
measure_phase "from 4 s after the start" 6
set_link_rate 1000
sleep 2
measure_phase "from 2 s after a halving" 8
set_link_rate 2000
sleep 2
measure_phase "from 2 s after a doubling" 8
ip netns exec "$sender" iperf3 --client 192.0.2.2 --time 35 --congestion "${TCP:-cubic}" --format k |
    awk '/receiver/ { printf "%-28s %5.0f kbit/s\n", "the transfer", $7 }' &
measure_phase "first 5 s beside TCP" 5
measure_phase "next 30 s beside TCP" 30
sleep 5
measure_phase "from 5 s after its end" 8
wait
