#!/usr/bin/env bash
# Installs what the tests need and runs them all. Arguments go to `cargo test`.
set -euo pipefail
cd "$(dirname "$0")/.."

scripts/setup.sh ffmpeg gstreamer1.0-plugins-bad gstreamer1.0-plugins-ugly gstreamer1.0-x fonts-dejavu-core gstreamer1.0-opencv opencv-data python3-gi gir1.2-gstreamer-1.0 \
    gstreamer1.0-nice chromium iproute2 openssl nftables
# Debian has no MediaMTX. Without it, the tests that need it say that they skipped.
if [[ -z ${MEDIAMTX:-} ]] && command -v micromamba >/dev/null; then
    prefix=$(realpath -m "${CARGO_TARGET_DIR:-target}/mediamtx")
    [[ -x $prefix/bin/mediamtx ]] || micromamba create -qy -p "$prefix" -c conda-forge mediamtx=1.17.1
    export MEDIAMTX=$prefix/bin/mediamtx
fi
cargo test --locked --workspace --all-features --no-fail-fast "$@"
