#!/usr/bin/env bash
# Lints the crates with SIMD kernels for 64-bit Arm, runs its codec and quality tests under qemu, and
# checks that it writes the same bits as this machine does.
set -euo pipefail
cd "$(dirname "$0")/.."
source scripts/cargo_arm.sh

simd_crates=(-p ratecontrol-h26x -p ratecontrol-quality)
cargo_arm clippy "${simd_crates[@]}" --lib --profile test -- -D warnings
cargo_arm test "${simd_crates[@]}" --lib -- dsp tests::round_trip features

list_checksums() {
    "$@" --lib every_instruction_set -- --nocapture | grep -o 'checksum .*'
}
on_host=$(list_checksums cargo test --locked --workspace --all-features)
on_arm=$(list_checksums cargo_arm test "${simd_crates[@]}")
diff <(echo "$on_host") <(echo "$on_arm")
echo "$(wc -l <<<"$on_host") streams are the same on Arm"
