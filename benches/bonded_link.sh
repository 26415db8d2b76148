#!/bin/sh
# rtplinksink over two interfaces, encrypted, between network namespaces: each has 1 Mbit/s through
# `tc tbf`, and goes down and comes back in turn. Needs root, and takes 45 s.
# Usage: benches/bonded_link.sh   (the environment may set GST_PLUGIN_PATH)
set -eu

cd "$(dirname "$0")/.."
if [ -z "${GST_PLUGIN_PATH:-}" ]; then
    cargo build --release --quiet
    export GST_PLUGIN_PATH="$PWD/target/release"
fi

sender="ratecontrol-sender-$$"
receiver="ratecontrol-receiver-$$"
log=$(mktemp)
trap 'for namespace in $sender $receiver; do ip netns del "$namespace"; done; rm "$log"' EXIT
for namespace in $sender $receiver; do ip netns add "$namespace"; done
ip -n "$receiver" link set lo up
ip -n "$receiver" address add 203.0.113.1/32 dev lo

# As in the manual's recipe for two modems.
bring_up_modem() {
    ip -n "$sender" link set "modem$1" up
    ip -n "$sender" route add default via "192.0.2.$((4 * $1 + 2))" dev "modem$1" metric $((100 + $1))
}

for modem in 0 1; do
    ip -n "$sender" link add "modem$modem" type veth peer name "carrier$modem" netns "$receiver"
    ip -n "$sender" address add "192.0.2.$((4 * modem + 1))/30" dev "modem$modem"
    ip -n "$receiver" address add "192.0.2.$((4 * modem + 2))/30" dev "carrier$modem"
    ip -n "$receiver" link set "carrier$modem" up
    ip netns exec "$sender" sh -c "echo 2 >/proc/sys/net/ipv4/conf/modem$modem/rp_filter"
    tc -n "$sender" qdisc add dev "modem$modem" root tbf rate 1mbit burst 3000 latency 100ms
    bring_up_modem $modem
done

# Prints the receiver's last statistics after $2 seconds.
print_stats() {
    sleep "$2"
    printf '%-18s' "$1"
    grep rtplinksrc-stats "$log" | tail -n 1 | tr ',' '\n' |
        awk -F '[ =)]' '/^ (bitrate|freezes|freeze-time|packets-unrepaired)=/ { printf " %s %.0f", $2, $4 } END { print "" }'
}

link="port=5004 passphrase=a-passphrase-to-measure"
# shellcheck disable=SC2086 # gst-launch-1.0 takes its line as separate words.
ip netns exec "$receiver" timeout 42 gst-launch-1.0 -m rtplinksrc $link stats-interval=200 ! decodebin ! fakesink >"$log" &
# shellcheck disable=SC2086
ip netns exec "$sender" timeout 42 gst-launch-1.0 -q videotestsrc is-live=true pattern=zone-plate kx2=20 ky2=20 kt=1 ! \
    video/x-raw,width=640,height=360 ! adaptiveq encoder="x264enc speed-preset=ultrafast" ! rtph264pay config-interval=1 ! \
    rtplinksink host=203.0.113.1 $link paths=modem0,modem1 &

print_stats "both up" 10
for modem in 0 1; do
    ip -n "$sender" link set "modem$modem" down
    print_stats "modem$modem down" 7
    bring_up_modem $modem
    print_stats "modem$modem back" 7
done
wait
