//! Key derivation with Argon2id, and the handshake and transport of the Noise protocol framework.

use argon2::{Algorithm, Argon2, Params, Version};
use snow::{Builder, HandshakeState, StatelessTransportState};

const NOISE_PROTOCOL: &str = "Noise_NNpsk0_25519_ChaChaPoly_BLAKE2s";
/// The Argon2 salt and the Noise prologue. A salt from the network would let any peer trigger
/// Argon2.
const CONTEXT: &[u8] = b"ratecontrol link 1";
/// Memory in KiB, and passes. Both ends must agree on them, so they do not follow the library's
/// defaults.
const ARGON2_COST: (u32, u32) = (19 * 1024, 2);
pub const MIN_PASSPHRASE_LENGTH: usize = 10;

/// A 48-bit nonce lasts for years at any packet rate.
const COUNTER_BYTES: usize = 6;
const TAG_BYTES: usize = 16;
pub(super) const SEAL_BYTES: usize = COUNTER_BYTES + TAG_BYTES;
/// An ephemeral public key, a one-byte payload and a tag.
pub(super) const HANDSHAKE_BYTES: usize = 32 + 1 + TAG_BYTES;
/// Replay window in datagrams. It covers seconds of reordering between paths.
const REPLAY_WINDOW: u64 = 1 << 16;

/// The pre-shared key that is derived from a passphrase.
#[derive(Clone)]
pub struct Secret([u8; 32]);

impl Secret {
    /// Returns `None` if `passphrase` has fewer than `MIN_PASSPHRASE_LENGTH` characters. It takes
    /// tens of milliseconds.
    pub fn new(passphrase: &str) -> Option<Self> {
        (passphrase.chars().count() >= MIN_PASSPHRASE_LENGTH).then_some(())?;
        let (params, mut key) = (
            Params::new(ARGON2_COST.0, ARGON2_COST.1, 1, None).ok()?,
            [0; 32],
        );
        let hash = Argon2::new(Algorithm::Argon2id, Version::V0x13, params);
        hash.hash_password_into(passphrase.as_bytes(), CONTEXT, &mut key)
            .ok()?;
        Some(Self(key))
    }

    fn builder(&self) -> Result<Builder<'_>, snow::Error> {
        Builder::new(NOISE_PROTOCOL.parse()?)
            .prologue(CONTEXT)?
            .psk(0, &self.0)
    }

    /// Returns the initiator's state, with its handshake request.
    pub(super) fn start_handshake(&self) -> Option<PendingHandshake> {
        let mut state = self.builder().ok()?.build_initiator().ok()?;
        // The request is as long as the response, so that a forged source address gains no
        // amplification.
        let message = write_handshake_message(&mut state, 0)?;
        Some(PendingHandshake { state, message })
    }

    /// Returns the keys, identified by `id`, and the response; `None` if `request` uses another
    /// passphrase.
    pub(super) fn accept_handshake(
        &self,
        request: &[u8],
        id: u8,
    ) -> Option<(SessionKeys, Vec<u8>)> {
        let mut state = self.builder().ok()?.build_responder().ok()?;
        state.read_message(request, &mut [0]).ok()?;
        let response = write_handshake_message(&mut state, id)?;
        Some((SessionKeys::new(id, state)?, response))
    }
}

fn write_handshake_message(state: &mut HandshakeState, payload: u8) -> Option<Vec<u8>> {
    let mut message = [0; HANDSHAKE_BYTES];
    let length = state.write_message(&[payload], &mut message).ok()?;
    Some(message[..length].to_vec())
}

pub(super) struct PendingHandshake {
    state: HandshakeState,
    pub message: Vec<u8>,
}

impl PendingHandshake {
    /// Consumes `pending` and returns the keys, if `response` is the authentic response to it.
    pub fn complete(pending: &mut Option<Self>, response: &[u8]) -> Option<SessionKeys> {
        let mut id = [0];
        pending
            .as_mut()?
            .state
            .read_message(response, &mut id)
            .ok()?;
        SessionKeys::new(id[0], pending.take()?.state)
    }
}

/// The keys of one handshake.
pub(super) struct SessionKeys {
    pub id: u8,
    state: StatelessTransportState,
    next_send_counter: u64,
    /// One more than the highest received counter. `replay_bitmap` covers the `REPLAY_WINDOW`
    /// counters before it.
    next_receive_counter: u64,
    replay_bitmap: Vec<u64>,
}

impl SessionKeys {
    fn new(id: u8, state: HandshakeState) -> Option<Self> {
        Some(Self {
            id,
            state: state.into_stateless_transport_mode().ok()?,
            next_send_counter: 0,
            next_receive_counter: 0,
            replay_bitmap: vec![0; REPLAY_WINDOW as usize / 64],
        })
    }

    /// Whether the peer has sent a datagram with these keys.
    pub fn is_confirmed(&self) -> bool {
        self.next_receive_counter > 0
    }

    /// Returns `header`, the counter, and the ciphertext of `plaintext`.
    pub fn seal(&mut self, header: &[u8], plaintext: &[u8]) -> Option<Vec<u8>> {
        let mut sealed = [
            header,
            &self.next_send_counter.to_le_bytes()[..COUNTER_BYTES],
        ]
        .concat();
        let start = sealed.len();
        sealed.resize(start + plaintext.len() + TAG_BYTES, 0);
        self.state
            .write_message(self.next_send_counter, plaintext, &mut sealed[start..])
            .ok()?;
        self.next_send_counter += 1;
        Some(sealed)
    }

    /// Returns the plaintext, or `None` if `sealed` is forged, altered or replayed.
    pub fn open(&mut self, sealed: &[u8]) -> Option<Vec<u8>> {
        let (counter_bytes, ciphertext) = sealed.split_at_checked(COUNTER_BYTES)?;
        let counter = counter_bytes
            .iter()
            .rev()
            .fold(0, |counter, &byte| counter << 8 | u64::from(byte));
        let locate_bit =
            |counter: u64| ((counter % REPLAY_WINDOW / 64) as usize, 1 << (counter % 64));
        let (word, bit) = locate_bit(counter);
        if counter + REPLAY_WINDOW < self.next_receive_counter
            || (counter < self.next_receive_counter && self.replay_bitmap[word] & bit != 0)
        {
            return None;
        }
        let mut plaintext = vec![0; ciphertext.len().checked_sub(TAG_BYTES)?];
        self.state
            .read_message(counter, ciphertext, &mut plaintext)
            .ok()?;
        for (word, bit) in (self
            .next_receive_counter
            .max(counter.saturating_sub(REPLAY_WINDOW))..counter)
            .map(locate_bit)
        {
            self.replay_bitmap[word] &= !bit;
        }
        self.replay_bitmap[word] |= bit;
        self.next_receive_counter = self.next_receive_counter.max(counter + 1);
        Some(plaintext)
    }
}
