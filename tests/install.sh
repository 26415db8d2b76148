#!/usr/bin/env bash
# Installs the committed project by each of its methods, outside the checkout, and runs a smoke test on each.
# It makes three release builds, so it is not part of tests/run.sh. Usage: tests/install.sh [deb] [archive] [git]
set -euo pipefail
root=$(realpath "$(dirname "$0")/..")
export CARGO_TARGET_DIR=${CARGO_TARGET_DIR:-$root/target}
work_directory=$(mktemp -d)
trap 'rm -rf "$work_directory"' EXIT
cd "$work_directory"

install_from_deb() {
    dpkg-deb --extract "$("$root/scripts/build-deb.sh" "$work_directory")" deb
    "$root/tests/smoke.sh" deb/usr/lib/*/gstreamer-1.0/libgstratecontrol.so deb/usr/bin/ratelab
}

install_from_archive() {
    "$root/scripts/setup.sh" meson ninja-build
    git -C "$root" archive --prefix=gst-plugin-ratecontrol-source/ HEAD | tar -x
    meson setup build gst-plugin-ratecontrol-* --prefix=/opt/ratecontrol --libdir=lib
    meson test -C build --suite quick
    DESTDIR=$work_directory/staged meson install -C build
    rm -r build gst-plugin-ratecontrol-*
    "$root/tests/smoke.sh" staged/opt/ratecontrol/{lib/gstreamer-1.0/libgstratecontrol.so,bin/ratelab}
}

install_from_git() {
    cargo new --vcs none application
    cp "$root/examples/sender.rs" application/src/main.rs
    cat >>application/Cargo.toml <<END
gst = { package = "gstreamer", version = "0.25" }
gst-plugin-ratecontrol = { git = "file://$root" }
END
    cargo run --release --manifest-path application/Cargo.toml
}

(($# > 0)) || set -- deb archive git
for method in "$@"; do
    "install_from_$method"
    echo "Installed and working: $method"
done
