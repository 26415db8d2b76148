//! Gradual intra refresh: a cycle through a picture's `total` macroblocks in raster order.

#[derive(Debug, Default)]
pub struct Sweep {
    position: usize,
    /// Macroblocks between `position` and the start of the requested cycle.
    lead_in_count: usize,
    /// Macroblocks remaining in the requested cycle. Clamped to `total` on use, so a request does
    /// not need the picture size.
    cycle_remaining: usize,
}

impl Sweep {
    /// Requests one full cycle, starting at the current position.
    pub fn request_cycle(&mut self) {
        (self.lead_in_count, self.cycle_remaining) = (0, usize::MAX);
    }

    /// Requests one full cycle from macroblock 0. Only that guarantees that no stale content
    /// remains.
    pub fn request_cycle_from_start(&mut self, total: usize) {
        (self.lead_in_count, self.cycle_remaining) = ((total - self.position) % total, total);
    }

    /// Returns the number of macroblocks still needed to complete the request.
    pub fn pending_count(&self, total: usize) -> usize {
        self.lead_in_count + self.cycle_remaining.min(total)
    }

    pub fn position(&self) -> usize {
        self.position
    }

    pub fn rewind(&mut self) {
        self.position = 0;
    }

    pub fn next_indices(&self, count: usize, total: usize) -> Vec<usize> {
        (0..count)
            .map(|offset| (self.position + offset) % total)
            .collect()
    }

    pub fn advance(&mut self, count: usize, total: usize) {
        self.position = (self.position + count) % total;
        self.cycle_remaining = (self.cycle_remaining.min(total))
            .saturating_sub(count.saturating_sub(self.lead_in_count));
        self.lead_in_count = self.lead_in_count.saturating_sub(count);
    }
}
