#!/usr/bin/env bash
# Checks built or installed files: that PLUGIN, and no other copy, encodes and paces a stream, and that RATELAB runs.
# Usage: tests/smoke.sh PLUGIN [RATELAB]
set -euo pipefail
plugin=$(realpath "$1")
work_directory=$(mktemp -d)
trap 'rm -rf "$work_directory"' EXIT
mkdir "$work_directory/plugins" "$work_directory/decoded"
ln -s "$plugin" "$work_directory/plugins"
export GST_PLUGIN_PATH=$work_directory/plugins GST_PLUGIN_PATH_1_0=$work_directory/plugins GST_REGISTRY_1_0=$work_directory/registry

fail() {
    echo "$1" >&2
    exit 1
}

[[ $(gst-inspect-1.0 ratecontrol) == *"$work_directory/plugins/"* ]] || fail "GStreamer does not load $plugin."

# Three seconds of video. Each file is one packet, or one picture from the stock decoder.
(cd "$work_directory" && gst-launch-1.0 -q videotestsrc num-buffers=90 pattern=zone-plate kx2=8 ky2=8 kt=1 ! video/x-raw,width=176,height=144 ! \
    x263enc ! rtph263ppay ! ratepacer bitrate=64000 ! tee name=wire \
    wire. ! queue ! multifilesink async=false location=packet-%04d \
    wire. ! queue ! rtph263pdepay ! avdec_h263 ! multifilesink async=false location=decoded/%04d)
packets=("$work_directory"/packet-*)
pictures=("$work_directory"/decoded/*)
rate=$((8 * ($(cat "${packets[@]}" | wc -c) + 28 * ${#packets[@]}) / 3))
echo "${#pictures[@]} pictures of 90 at $rate bit/s"
((${#pictures[@]} >= 60)) || fail "Too few pictures arrived."
((rate > 57600 && rate < 70400)) || fail "The rate is not within 10% of 64000 bit/s."

if (($# > 1)); then
    "$(realpath "$2")" compare --link 64k --size qcif --seconds 2 --page "$work_directory/page.html"
    grep -q '<svg' "$work_directory/page.html" || fail "ratelab's page has no plot."
fi
