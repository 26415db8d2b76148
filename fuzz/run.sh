#!/usr/bin/env bash
# Fuzzes the parsers, from seeds that it makes itself. It needs `cargo install cargo-fuzz`, and FFmpeg.
# Usage: fuzz/run.sh [SECONDS [TARGET...]]   (ten minutes for every target by default)
set -euo pipefail
cd "$(dirname "$0")"
seconds=${1:-600}
targets=("${@:2}")
((${#targets[@]} > 0)) || mapfile -t targets < <(cargo fuzz list)

encode_seed() {
    ffmpeg -nostdin -v error -y -f lavfi -i "testsrc2=size=$1" -frames:v 3 -q:v 28 "${@:2}"
}

write_seeds() {
    case $1 in
    h261) encode_seed 176x144 -flags +loop -f h261 qcif ;;
    h263)
        encode_seed 128x96 -ps 100 -f h263 baseline
        encode_seed 128x96 -obmc 1 -flags +mv4 -f h263 annex-f
        encode_seed 64x48 -c:v h263p -umv 1 -aiv 1 -flags +aic+loop+mv4 -f h263 plus
        encode_seed 52x36 -r 50 -c:v h263p -structured_slices 1 -ps 30 -f h263 slices
        ;;
    depayloader)
        # One picture in a packet of each format, and a group of blocks that has lost its picture header.
        printf '\x0b\x09\x04\0\x80\x02\x08\x1c\xb1\x55\x55\x55\x09\x0d\x04\0\x84\xe5\x55\x55\x55\x55' >rfc4629
        printf '\x0f\x09\0\x40\0\0\0\0\x80\x02\x08\x1c\xb1\x55\x55\x55' >rfc2190
        ;;
    h261_payloads)
        encode_seed 176x144 -frames:v 1 -q:v 31 -f h261 picture
        { printf '\x20' && cat picture; } >sized
        printf '\x0d\x09\x01\0\0\0\0\x01\0\x06\0\x01\x11\x55' >packet
        ;;
    feedback) head -c 2000 /dev/zero >zeros ;;
    paths) printf 'wwan0@[::1]:5004' >entry ;;
    payload) printf '\x78\0\x02\x09\x10\0\x02\x67\x42' >aggregate ;;
    session | tunnel) printf '\x03\x02\x05\x01\x03\x03\x09\x01' >changes ;;
    reports)
        # The SSRC, the picture, one loss, and a window of one region.
        printf '\x1e\0\0\0\0\0\0\x8c\xa0\0\0\x01\0\0\x46\x50\0\x01\0\x02\0\0\x46\x50\0\x30\0\x20\x0a\x30\x80' >report
        ;;
    trace)
        printf 'time_ms,bit/s\n0,600000\n3000,150000\n' >schedule
        printf '\xef\xbb\xbfUplink\r\nTime (s);"kbit/s"\r\n0;1.200,5\r\n\r\n1,5;0 # outage\r\n' >spreadsheet
        printf '0\n0\n7\n12\n' >mahimahi
        iconv -t UTF-16 schedule >utf16
        ;;
    esac
}

for target in "${targets[@]}"; do
    [[ -d corpus/$target ]] || (mkdir -p "corpus/$target" && cd "corpus/$target" && write_seeds "$target")
    # The parsers are safe Rust, so overflow checks and assertions find more than a sanitizer would.
    cargo fuzz run --sanitizer none "$target" -- -max_total_time="$seconds" -max_len=4096 -timeout=10
done
