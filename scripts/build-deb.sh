#!/usr/bin/env bash
# Builds the Debian package of the plugin, ratelab and the manual, and prints its path.
# Usage: scripts/build-deb.sh [DIRECTORY]   (target/debian by default)
set -euo pipefail
root=$(realpath "$(dirname "$0")/..")
output_directory=$(realpath -m "${1:-$root/target/debian}")
export CARGO_TARGET_DIR=${CARGO_TARGET_DIR:-$root/target}
umask 022

"$root/scripts/setup.sh" dpkg-dev meson ninja-build >&2
name=gstreamer1.0-ratecontrol
version=$(sed -n 's/^version = "\(.*\)"/\1/p' "$root/Cargo.toml")
architecture=$(dpkg --print-architecture)
work_directory=$(mktemp -d)
trap 'rm -rf "$work_directory"' EXIT
tree=$work_directory/debian/$name
manual=$tree/usr/share/doc/$name

meson setup "$work_directory/build" "$root" --prefix=/usr --libdir="lib/$(dpkg-architecture -qDEB_HOST_MULTIARCH)" >&2
DESTDIR=$tree meson install -C "$work_directory/build" >&2
programs=("$tree"/usr/bin/ratelab "$tree"/usr/lib/*/gstreamer-1.0/*.so)
strip --strip-unneeded "${programs[@]}"
chmod 644 "${programs[1]}"

mkdir -p "$manual" "$tree/DEBIAN" "$output_directory"
cp -r "$root/README.md" "$root/CHANGELOG.md" "$root/docs" "$manual"
{
    cat "$root/LICENSE"
    printf '\nThe programs contain these Rust crates:\n\n'
    cargo tree --locked --manifest-path "$root/Cargo.toml" --workspace --edges normal,no-proc-macro \
        --prefix none --no-dedupe --format '{p}: {l}' | grep -v '^$\| (/' | sort -u
} >"$manual/copyright"
chmod -R go+rX "$manual"

# dpkg-shlibdeps requires the layout of a source package.
touch "$work_directory/debian/control"
libraries=$(cd "$work_directory" && dpkg-shlibdeps -O "${programs[@]}" | sed 's/^shlibs:Depends=//')
cat >"$tree/DEBIAN/control" <<END
Package: $name
Version: $version
Architecture: $architecture
Maintainer: ${DEBFULLNAME:-The ratecontrol developers}${DEBEMAIL:+ <$DEBEMAIL>}
Installed-Size: $(du -sk "$tree/usr" | cut -f1)
Depends: $libraries, gstreamer1.0-plugins-base, gstreamer1.0-plugins-good
Recommends: gstreamer1.0-tools, gstreamer1.0-libav, gstreamer1.0-plugins-ugly, gstreamer1.0-x
Section: libs
Priority: optional
Description: GStreamer elements that fit live video to a thin or changing link
 Rate control for any video encoder, packet pacing, bandwidth estimation,
 H.263 and H.261 codecs, and ratelab, which compares the controllers on your
 own footage and link.
END
package=$output_directory/${name}_${version}_$architecture.deb
dpkg-deb --root-owner-group --build "$tree" "$package" >&2
echo "$package"
