#!/usr/bin/env bash
# Prints the instructions that one call of each kernel executes on 64-bit Arm, scalar and NEON.
set -euo pipefail
cd "$(dirname "$0")/.."
source scripts/cargo_arm.sh

trace=$(mktemp)
trap 'rm "$trace"' EXIT
# qemu then logs each instruction with its function. Version 8.1 renamed the first variable.
calls=$(QEMU_SINGLESTEP=1 QEMU_ONE_INSN_PER_TB=1 QEMU_LOG=exec,nochain QEMU_LOG_FILENAME=$trace \
    cargo_arm bench --config 'profile.release.package."*".opt-level=0' -p ratecontrol-h26x --bench arm_instructions)

printf '| Kernel | Scalar | NEON | Ratio |\n|---|---|---|---|\n'
awk '/start_counting/ { count = 0; next } /stop_counting/ { if (count) print count; count = 0; next } { count++ }' "$trace" |
    paste -d ' ' <(echo "$calls") - |
    awk '$1 == "neon" { neon[$2] = $3 }
         $1 == "scalar" { printf "| `%s` | %d | %d | %.1f× |\n", $2, $3, neon[$2], $3 / neon[$2] }'
