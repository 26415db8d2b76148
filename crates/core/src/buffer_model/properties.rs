//! Property tests of the send buffer model.

use std::collections::BTreeMap;

use proptest::prelude::*;

use super::*;

proptest! {
    #![proptest_config(crate::testing::build_seeded_config(300))]

    /// Each bit is counted exactly once until it is transmitted, regardless of how many packets of
    /// its frame have reached the link.
    #[test]
    fn bits_are_neither_lost_nor_counted_twice(
        rate in 8_000..20_000_000u64,
        frames in prop::collection::vec((4..120u64, 0..9000usize, 0..12usize), 1..60),
    ) {
        const PACKET_BYTES: usize = 1000;
        let (rate, mut model) = (BitRate(rate), SendBufferModel::default());
        let (mut counters, mut in_transit) = (IngressCounters::default(), VecDeque::new());
        let (mut now, mut link_backlog) = (Duration::ZERO, Bits::ZERO);
        let mut sizes = BTreeMap::new();

        for (interval, bytes, arrival_count) in frames {
            let interval = Duration::from_millis(interval);
            now += interval;
            link_backlog = link_backlog.saturating_sub(rate.bits_in(interval));
            let overdue_count = in_transit.iter().filter(|&&(time, _)| time + PENDING_FRAME_TIMEOUT / 2 < now).count();
            for (time, packet) in in_transit.drain(..arrival_count.max(overdue_count).min(in_transit.len())) {
                counters.count_packet(Some(time), packet);
                link_backlog += packet;
            }

            let report = LinkReport { at: now, rate: Some(rate), backlog: link_backlog, counters, receiver_requests_key_frames: false };
            let state = model.update_link_state(now, Some(&report), None, rate);
            // The model reports coded bits, and may add estimated headers for partly arrived
            // frames.
            let queued_bits = in_transit.iter().fold(link_backlog, |sum, &(_, packet)| sum + packet);
            let modelled_bits = rate.bits_in(state.rate.time_for(state.backlog)).as_f64();
            let incomplete_frame_count = in_transit.front().map_or(0, |(time, _)| sizes.range(time..).count());
            let estimate_headers = |bytes: &usize| 8.0 * 48.0 * (1.0 + *bytes as f64 / 1152.0);
            let estimated_header_bits: f64 = sizes.values().rev().take(incomplete_frame_count).map(estimate_headers).sum();
            let tolerance = 2.0 + queued_bits.as_f64() / 4000.0;
            prop_assert!(
                (-tolerance..=estimated_header_bits + tolerance).contains(&(modelled_bits - queued_bits.as_f64())),
                "{modelled_bits} bits modelled, expected {queued_bits:?}"
            );

            if bytes > 0 {
                model.on_frame_sent(now, Bits::from_bytes(bytes));
                sizes.insert(now, bytes);
                let packets = (0..bytes).step_by(PACKET_BYTES).map(|start| (bytes - start).min(PACKET_BYTES));
                in_transit.extend(packets.map(|bytes| (now, Bits::from_bytes(bytes))));
            }
        }
    }

    /// Without a link, the backlog is the bits sent minus the bits drained, across rate changes.
    #[test]
    fn local_bucket_holds_the_undrained_bits(
        frames in prop::collection::vec((1..200u64, 0..9000u64, 1..2000u64), 1..100),
    ) {
        let (mut model, mut now, mut queued_bits, mut rate) = (SendBufferModel::default(), 0, 0u64, 0);
        for (interval, bytes, kbit_per_second) in frames {
            now += interval;
            queued_bits = queued_bits.saturating_sub(rate * interval);
            rate = kbit_per_second;
            let time = Duration::from_millis(now);
            let state = model.update_link_state(time, None, Some(BitRate(1000 * rate)), BitRate(1));
            prop_assert_eq!(state.backlog, Bits(queued_bits));
            model.on_frame_sent(time, Bits(8 * bytes));
            queued_bits += 8 * bytes;
        }
    }
}
