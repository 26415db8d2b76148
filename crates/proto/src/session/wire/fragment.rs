//! Splits a datagram that exceeds the MTU into fragments, and reassembles it.
//!
//! A fragment is the byte `c0`, a 16-bit datagram identifier, its index, the fragment count, and data.

use std::collections::VecDeque;

use crate::session::endpoint::Route;

/// The first byte of a fragment. That of RTP and RTCP lies between 0x80 and 0xbf.
const FRAGMENT_TYPE: u8 = 0xc0;
const HEADER_SIZE: usize = 5;
/// Incomplete datagrams that are kept. The fragments of one datagram leave back to back on one path,
/// so only reordering and several paths interleave them.
const MAX_INCOMPLETE_DATAGRAMS: usize = 64;
/// The largest UDP payload, and so the largest packet that a relay can be given.
const MAX_DATAGRAM_SIZE: usize = 65_535;

pub fn is_fragment(datagram: &[u8]) -> bool {
    datagram.first() == Some(&FRAGMENT_TYPE)
}

/// How a datagram is divided. All fragments have about the same size.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FragmentLayout {
    pub count: usize,
    /// The size of the largest fragment, with its header.
    pub size: usize,
}

impl FragmentLayout {
    /// Returns `None` if a datagram of `size` bytes fits into `max_size`, or is too large to split.
    pub fn new(size: usize, max_size: usize) -> Option<Self> {
        let count = size.div_ceil(max_size.saturating_sub(HEADER_SIZE).max(1));
        (size > max_size && size <= MAX_DATAGRAM_SIZE && count <= usize::from(u8::MAX)).then(|| {
            Self {
                count,
                size: size.div_ceil(count) + HEADER_SIZE,
            }
        })
    }

    /// The bytes that splitting adds, if the layers below add `datagram_overhead` to each datagram.
    pub fn added_bytes(self, datagram_overhead: usize) -> usize {
        self.count * HEADER_SIZE + (self.count - 1) * datagram_overhead
    }

    pub fn split(self, id: u16, datagram: &[u8]) -> impl Iterator<Item = Vec<u8>> {
        let chunks = datagram.chunks(self.size - HEADER_SIZE);
        let ([high, low], count) = (id.to_be_bytes(), chunks.len() as u8);
        (chunks.zip(0..count))
            .map(move |(data, index)| [&[FRAGMENT_TYPE, high, low, index, count], data].concat())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MalformedFragment;

#[derive(Debug)]
struct IncompleteDatagram {
    route: Route,
    id: u16,
    fragments: Vec<Option<Vec<u8>>>,
}

#[derive(Debug, Default)]
pub struct Reassembler {
    /// Newest first.
    incomplete: VecDeque<IncompleteDatagram>,
    /// The route and identifier of the last fragment.
    last_id: Option<(Route, u16)>,
}

impl Reassembler {
    /// Returns the datagram that `fragment` completes, if any.
    pub fn add_fragment(
        &mut self,
        route: Route,
        fragment: &[u8],
    ) -> Result<Option<Vec<u8>>, MalformedFragment> {
        let &[FRAGMENT_TYPE, high, low, index, count, ref data @ ..] = fragment else {
            return Err(MalformedFragment);
        };
        let (id, index, count) = (
            u16::from_be_bytes([high, low]),
            usize::from(index),
            usize::from(count),
        );
        // All fragments but the last have the same size, which bounds the memory of a datagram.
        if index >= count || data.len() * (count - 1) > MAX_DATAGRAM_SIZE {
            return Err(MalformedFragment);
        }
        if self.last_id.replace((route, id)) != Some((route, id)) {
            // A leftover must be gone before the identifiers wrap around to it.
            self.incomplete.retain(|other| {
                other.route != route || (id.wrapping_sub(other.id) as i16).unsigned_abs() < 1 << 14
            });
        }
        let position = (self.incomplete.iter())
            .position(|other| (other.route, other.id, other.fragments.len()) == (route, id, count));
        let mut datagram = (position.and_then(|position| self.incomplete.remove(position)))
            .unwrap_or_else(|| IncompleteDatagram {
                route,
                id,
                fragments: vec![None; count],
            });
        datagram.fragments[index] = Some(data.to_vec());
        if datagram.fragments.iter().all(Option::is_some) {
            return Ok(Some(
                datagram.fragments.into_iter().flatten().flatten().collect(),
            ));
        }
        self.incomplete.push_front(datagram);
        self.incomplete.truncate(MAX_INCOMPLETE_DATAGRAMS);
        Ok(None)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn make_route() -> Route {
        Route::new(0, ([127, 0, 0, 1], 5004).into())
    }

    proptest! {
        #![proptest_config(ratecontrol_core::testing::build_seeded_config(100))]

        #[test]
        fn fragments_fit_and_reassemble_in_any_order(
            size in 1501..=MAX_DATAGRAM_SIZE,
            max_size in 500..=1500_usize,
            rotation in 0..200_usize,
        ) {
            let datagram: Vec<u8> = (0..size).map(|index| (index % 251) as u8).collect();
            let layout = FragmentLayout::new(size, max_size).unwrap();
            let mut fragments: Vec<_> = layout.split(7, &datagram).collect();
            prop_assert!(fragments.iter().all(|fragment| fragment.len() <= max_size));
            let count = fragments.len();
            fragments.rotate_left(rotation % count);
            let mut reassembler = Reassembler::default();
            let mut results: Vec<_> = (fragments.iter())
                .map(|fragment| reassembler.add_fragment(make_route(), fragment).unwrap())
                .collect();
            prop_assert_eq!(results.pop().unwrap(), Some(datagram));
            prop_assert!(results.iter().all(Option::is_none));
        }
    }

    #[test]
    fn inconsistent_headers_are_rejected() {
        for fragment in [
            &[0xc0, 0, 0, 0][..],
            &[0xc0, 0, 0, 2, 2, 9],
            &[0xc0, 0, 0, 0, 0],
        ] {
            let result = Reassembler::default().add_fragment(make_route(), fragment);
            assert_eq!(result, Err(MalformedFragment));
        }
    }
}
