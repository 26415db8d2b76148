#!/usr/bin/env bash
# Meson's build step. Usage: cargo-build.sh CARGO MANIFEST PLUGIN RATELAB
set -euo pipefail
cargo=$1 manifest=$2 plugin=$3 ratelab=$4

# Under sudo, rustup has no toolchain, and the build would leave files that only root can remove.
if [[ -n ${SUDO_USER:-} && -f $plugin && -f $ratelab ]]; then
    echo "Under sudo: using $plugin and $ratelab as they are, without rebuilding." >&2
    exit 0
fi
target=${CARGO_TARGET_DIR:-$(dirname "$plugin")/target}
"$cargo" build --locked --release --workspace --manifest-path "$manifest" --target-dir "$target"
for output in "$plugin" "$ratelab"; do
    cp "$target/release/$(basename "$output")" "$output"
done
