#!/usr/bin/env bash
# Installs the Debian or Ubuntu packages that are missing; elsewhere it lists what to install.
# Usage: scripts/setup.sh [PACKAGE...]   (packages beyond those that building and the demo need)
set -euo pipefail

packages=(
    build-essential pkg-config libgstreamer1.0-dev libgstreamer-plugins-base1.0-dev
    gstreamer1.0-tools gstreamer1.0-plugins-base gstreamer1.0-plugins-good gstreamer1.0-libav
    "$@"
)

if ! command -v cargo >/dev/null; then
    echo "Rust 1.92 or later is needed: see https://rustup.rs" >&2
    exit 1
fi

if ! command -v apt-get >/dev/null; then
    echo "This is not Debian or Ubuntu. Make sure that your system's counterparts of these are installed:" >&2
    printf '  %s\n' "${packages[@]}" >&2
    if ! pkg-config --atleast-version=1.22 gstreamer-video-1.0; then
        echo "GStreamer 1.22 or later, with its development files, was not found." >&2
        exit 1
    fi
    exit 0
fi

missing=()
for package in "${packages[@]}"; do
    if [[ $(dpkg-query -W -f '${db:Status-Status}\n' "$package" 2>/dev/null) != installed* ]]; then
        missing+=("$package")
    fi
done
if ((${#missing[@]} > 0)); then
    echo "Installing ${missing[*]}" >&2
    as_root=(env DEBIAN_FRONTEND=noninteractive)
    ((EUID == 0)) || as_root=(sudo "${as_root[@]}")
    "${as_root[@]}" apt-get update -q
    "${as_root[@]}" apt-get install -qy --no-install-recommends "${missing[@]}"
fi

if ! pkg-config --atleast-version=1.22 gstreamer-1.0; then
    echo "GStreamer 1.22 or later is needed (Debian 12, Ubuntu 24.04); this system has $(pkg-config --modversion gstreamer-1.0)." >&2
    exit 1
fi
