//! Reed-Solomon parity over a block of RTP packets with consecutive sequence numbers.
//!
//! A packet's shard is its length, and the packet less its sequence number and SSRC, which the block
//! implies. Zeros fill it to the even length of the block's longest.

/// Maximum number of media packets in a block.
pub const MAX_BLOCK_PACKETS: usize = 64;
const RTP_HEADER_SIZE: usize = 12;
/// A shard omits the sequence number and the SSRC (6 bytes), and adds a length (2 bytes).
const SHARD_SIZE_REDUCTION: usize = 4;

fn encode_shard(packet: &[u8], size: usize) -> Option<Vec<u8>> {
    let (header, rest) = packet.split_at_checked(RTP_HEADER_SIZE)?;
    let length = u16::try_from(rest.len()).ok()?.to_be_bytes();
    let mut shard = [&length, &header[..2], &header[4..8], rest].concat();
    (shard.len() <= size).then(|| {
        shard.resize(size, 0);
        shard
    })
}

fn decode_shard(shard: &[u8], ssrc: u32, sequence: u16) -> Option<Vec<u8>> {
    let (header, rest) = shard.split_at_checked(RTP_HEADER_SIZE - SHARD_SIZE_REDUCTION)?;
    let rest = rest.get(..usize::from(u16::from_be_bytes([header[0], header[1]])))?;
    let (sequence, ssrc) = (sequence.to_be_bytes(), ssrc.to_be_bytes());
    Some([&header[2..4], &sequence, &header[4..], &ssrc, rest].concat())
}

/// Returns `count` parity shards, or `None` if `packets` is empty or malformed.
pub fn encode_parity(packets: &[&[u8]], count: usize) -> Option<Vec<Vec<u8>>> {
    let max_length = packets.iter().map(|packet| packet.len()).max()?;
    let size = max_length
        .checked_sub(SHARD_SIZE_REDUCTION)?
        .next_multiple_of(2);
    let shards: Option<Vec<_>> = packets
        .iter()
        .map(|packet| encode_shard(packet, size))
        .collect();
    reed_solomon_simd::encode(packets.len(), count, shards?).ok()
}

/// Returns the missing packets of the block that starts at sequence number `first`, or `None` if
/// the shards are too few or inconsistent.
pub fn recover_packets(
    (ssrc, first): (u32, u16),
    packets: &[Option<&[u8]>],
    parity: &[Option<Vec<u8>>],
) -> Option<Vec<Vec<u8>>> {
    let size = parity.iter().flatten().next()?.len();
    let present: Option<Vec<_>> = (packets.iter().enumerate())
        .filter_map(|(index, packet)| {
            Some(encode_shard((*packet)?, size).map(|shard| (index, shard)))
        })
        .collect();
    let recovery_shards =
        (parity.iter().enumerate()).filter_map(|(index, shard)| Some((index, shard.as_ref()?)));
    let recovered =
        reed_solomon_simd::decode(packets.len(), parity.len(), present?, recovery_shards).ok()?;
    (recovered.iter())
        .map(|(&index, shard)| decode_shard(shard, ssrc, first.wrapping_add(index as u16)))
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lost_packets_are_recovered_from_as_many_parity_shards() {
        let packets: Vec<Vec<u8>> = (0..5_u16)
            .map(|index| {
                let sequence = index.wrapping_sub(2).to_be_bytes();
                let payload = vec![index as u8 + 1; usize::from(index) * 101];
                [
                    &[0x80, 96][..],
                    &sequence,
                    &[1, 2, 3, 4, 0, 0, 0, 7],
                    &payload,
                ]
                .concat()
            })
            .collect();
        let block: Vec<_> = packets.iter().map(Vec::as_slice).collect();
        let mut parity: Vec<_> = encode_parity(&block, 3)
            .unwrap()
            .into_iter()
            .map(Some)
            .collect();
        let received = [None, Some(block[1]), Some(block[2]), Some(block[3]), None];
        parity[1] = None;
        let mut recovered = recover_packets((7, u16::MAX - 1), &received, &parity).unwrap();
        recovered.sort_by_key(Vec::len);
        assert_eq!(recovered, [block[0], block[4]]);
        parity[0] = None;
        assert_eq!(recover_packets((7, u16::MAX - 1), &received, &parity), None);
    }
}
