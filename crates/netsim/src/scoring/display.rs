//! Which picture is on screen at each frame's deadline.

use std::iter::Peekable;
use std::time::Duration;

/// The maximum delay from capture to delivery.
#[derive(Clone, Copy, Debug)]
pub struct Deadline {
    max_delay: Duration,
    /// A delay that exceeds `max_delay` by no more than this still meets the deadline.
    tolerance: Duration,
}

impl Deadline {
    /// Every delivered frame is on time.
    pub const UNLIMITED: Self = Self::exact(Duration::MAX);

    pub const fn exact(max_delay: Duration) -> Self {
        Self {
            max_delay,
            tolerance: Duration::ZERO,
        }
    }

    /// For a `max-delay` property, which has a resolution of 1 ms while frame times do not. Delays
    /// are rounded down to whole milliseconds before the comparison.
    pub const fn from_millis(max_delay_ms: u32) -> Self {
        Self {
            max_delay: Duration::from_millis(max_delay_ms as u64),
            tolerance: Duration::from_nanos(999_999),
        }
    }

    pub fn is_met(self, delay: Duration) -> bool {
        delay.saturating_sub(self.tolerance) <= self.max_delay
    }

    pub(super) fn due_time(self, capture_time: Duration) -> Duration {
        capture_time.saturating_add(self.max_delay)
    }
}

/// A delivered picture. `content` is its pixels, or any value that identifies it.
pub struct Picture<T> {
    pub capture_time: Duration,
    pub delivery_time: Duration,
    pub content: T,
}

/// Displays pictures in decoding order, each once it is both due and delivered.
pub struct Screen<I: Iterator> {
    pictures: Peekable<I>,
    deadline: Deadline,
}

impl<T, I: Iterator<Item = Picture<T>>> Screen<I> {
    pub fn new(pictures: I, deadline: Deadline) -> Self {
        Self {
            pictures: pictures.peekable(),
            deadline,
        }
    }

    /// Advances to the deadline of the source frame captured at `capture_time`, and returns the
    /// picture that is then displayed. Returns `None` if the display has not changed.
    pub fn advance(&mut self, capture_time: Duration) -> Option<T> {
        let is_displayable = |picture: &Picture<T>| {
            let delay = picture.delivery_time.saturating_sub(capture_time);
            picture.capture_time <= capture_time && self.deadline.is_met(delay)
        };
        let newest = std::iter::from_fn(|| self.pictures.next_if(is_displayable)).last();
        newest.map(|picture| picture.content)
    }
}
