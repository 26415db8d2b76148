#!/usr/bin/env bash
# Makes a call with VIDEO, or a test pattern, and sound over a lossy, changing link on loopback. Then it
# compares that with a fixed rate on the same link, and names the page that shows the result.
# Usage: examples/demo.sh [VIDEO]
set -euo pipefail
root=$(realpath "$(dirname "$0")/..")
target=${CARGO_TARGET_DIR:-$root/target}

"$root/scripts/setup.sh" gstreamer1.0-plugins-ugly
cargo build --manifest-path "$root/Cargo.toml" --locked --profile demo --no-default-features \
    -p gst-plugin-ratecontrol -p ratelab --bin ratelab --example demo
"$target/demo/examples/demo" "$@"
echo
"$target/demo/ratelab" compare --call --link 1500k@0,500k@3,1M@6 --loss 2% --size 360p --page "$target/demo.html" -- "$@"
