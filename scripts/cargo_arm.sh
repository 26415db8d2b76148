# shellcheck shell=bash
# Source this for `cargo_arm`: cargo for the crates without GStreamer on aarch64, which it runs under qemu.

scripts/setup.sh qemu-user gcc-aarch64-linux-gnu libc6-dev-arm64-cross
arm_target=aarch64-unknown-linux-gnu
arm_directory=$(realpath -m "${CARGO_TARGET_DIR:-target}/arm")
arm_tools=$arm_directory/rust
if [[ ! -d $(rustc --print target-libdir --target $arm_target) && ! -x $arm_tools/bin/cargo ]]; then
    if ! command -v micromamba >/dev/null; then
        echo "Rust's library for Arm is needed: rustup target add $arm_target" >&2
        exit 1
    fi
    micromamba create -qy -p "$arm_tools" -c conda-forge --no-deps \
        {rust,rust-std-{"$(uname -m)"-unknown-linux-gnu,"$arm_target"}}=1.94.0
fi

cargo_arm() {
    PATH=$arm_tools/bin:$PATH CARGO_TARGET_DIR=$arm_directory CARGO_INCREMENTAL=0 CARGO_PROFILE_DEV_DEBUG=false \
        CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_LINKER=aarch64-linux-gnu-gcc \
        CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_RUNNER="qemu-aarch64 -cpu cortex-a53 -L /usr/aarch64-linux-gnu" \
        cargo "$1" --config 'profile.dev.package."*".opt-level=0' --locked --target $arm_target "${@:2}"
}
