//! Predictive motion search that minimises SAD plus λ times vector bits.

use super::bit_costs::BitCostTables;
use crate::dsp::{Kernels, Samples, Window};
use crate::format::{Annexes, Format, Standard};
use crate::h263::VectorPredictor;
use crate::macroblock::Vector;
use crate::predict::Predictor;

/// The vectors that a macroblock may use.
#[derive(Clone, Copy)]
pub(super) struct SearchRange {
    min: Vector,
    max: Vector,
}

/// Half samples in a macroblock.
const MACROBLOCK_HALF_SAMPLES: i16 = 32;
/// Annex D lets a prediction lie up to 15 samples outside the picture.
const MAX_OVERHANG: i16 = 30;

impl SearchRange {
    /// Macroblocks before index `refreshed` have been intra-refreshed and must not reference later
    /// ones.
    #[inline(always)]
    pub fn new(format: &Format, column: usize, row: usize, refreshed: usize) -> Self {
        let grid = format.grid();
        let extended_range = |small_picture| {
            if small_picture {
                (-64, 63)
            } else {
                (-126, 126)
            }
        };
        let (x_range, y_range) = match format.standard {
            Standard::H261 => ((-30, 30), (-30, 30)),
            Standard::H263 if format.uses(Annexes::D) => (
                extended_range(format.width <= 352),
                extended_range(format.height <= 288),
            ),
            Standard::H263 => ((-32, 31), (-32, 31)),
        };
        let overhang = if format.uses(Annexes::VECTORS_OUTSIDE) {
            MAX_OVERHANG
        } else {
            0
        };
        let max_distance =
            |macroblocks: usize| MACROBLOCK_HALF_SAMPLES * macroblocks as i16 + overhang;
        let min = Vector::new(
            x_range.0.max(-max_distance(column)),
            y_range.0.max(-max_distance(row)),
        );
        let mut max = Vector::new(
            x_range.1.min(max_distance(grid.columns - 1 - column)),
            y_range.1.min(max_distance(grid.rows - 1 - row)),
        );
        if row * grid.columns + column < refreshed {
            match (refreshed / grid.columns).checked_sub(row + 1) {
                Some(rows_below) => max.y = max.y.min(MACROBLOCK_HALF_SAMPLES * rows_below as i16),
                None => max = Vector::ZERO,
            }
        }
        Self { min, max }
    }

    #[inline(always)]
    pub fn contains(&self, vector: Vector) -> bool {
        (vector.x >= self.min.x)
            & (vector.x <= self.max.x)
            & (vector.y >= self.min.y)
            & (vector.y <= self.max.y)
    }

    #[inline(always)]
    fn clamp_to_full_sample(&self, vector: Vector) -> Vector {
        Vector::new(
            vector.x.max(self.min.x).min(self.max.x) & !1,
            vector.y.max(self.min.y).min(self.max.y) & !1,
        )
    }
}

/// A vector packed below its cost, so that `min` selects the better match without branching.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Match(u64);

impl Match {
    const NONE: Self = Self(u64::MAX);

    #[inline(always)]
    fn new(cost: u32, vector: Vector) -> Self {
        Self(u64::from(cost) << 32 | u64::from(vector.y as u16) << 16 | u64::from(vector.x as u16))
    }

    /// The cost, in sixteenths of SAD.
    #[inline(always)]
    pub fn cost(self) -> u64 {
        self.0 >> 32
    }

    #[inline(always)]
    pub fn vector(self) -> Vector {
        Vector::new(self.0 as i16, (self.0 >> 16) as i16)
    }
}

pub(super) const CROSS: [Vector; 4] = [
    Vector::new(-1, 0),
    Vector::new(1, 0),
    Vector::new(0, -1),
    Vector::new(0, 1),
];
pub(super) const CORNERS: [Vector; 4] = [
    Vector::new(-1, -1),
    Vector::new(1, -1),
    Vector::new(-1, 1),
    Vector::new(1, 1),
];

/// A match above this cost (SAD of 6 per sample) may be a local minimum and triggers the wide
/// search. Empirical.
const WIDE_SEARCH_MIN_COST: u64 = 16 * 256 * 6;
/// At a high λ, the wide search also requires a cost above this many bits. Empirical.
const WIDE_SEARCH_MIN_BITS: u64 = 300;
/// Step sizes of the wide search, in half samples.
const WIDE_STEPS: [i16; 3] = [24, 12, 6];
/// Upper bound of the cost per bit. At this value one bit outweighs any SAD.
const MAX_BIT_COST: u32 = 1 << 20;
/// Sentinel above any valid cost.
const OUT_OF_RANGE_COST: u32 = 1 << 26;

/// A 3×3 grid of vectors in raster order, followed by the zero vector. Iterates in order of
/// increasing cost.
pub(super) struct Matches {
    centre: Vector,
    step: i16,
    /// Each cost packed above its grid position, so that `min` selects one without branching.
    keys: [u32; 10],
    /// Keys below this have been yielded.
    min_key: u32,
}

impl Matches {
    const CENTRE: usize = 4;
    const ZERO: usize = 9;
    const INDEX_BITS: u32 = 4;

    #[inline(always)]
    fn new(centre: Vector, step: i16) -> Self {
        Self {
            centre,
            step,
            keys: [u32::MAX; _],
            min_key: 0,
        }
    }

    /// Packs a 3×3 grid `index` into two bits for the row and two for the column.
    const fn pack_index(index: usize) -> u32 {
        (index / 3 * 4 + index % 3) as u32
    }

    #[inline(always)]
    fn set_cost(&mut self, index: usize, cost: u32) {
        self.keys[index] = cost << Self::INDEX_BITS | Self::pack_index(index);
    }

    #[inline(always)]
    fn unpack_key(&self, key: u32) -> Match {
        let index = (key % (1 << Self::INDEX_BITS)) as i16;
        let direction = Vector::new((index & 3) - 1, (index >> 2) - 1);
        let vector = self.centre + Vector::new(direction.x * self.step, direction.y * self.step);
        Match::new(key >> Self::INDEX_BITS, vector)
    }

    /// The best match of the 3×3 grid.
    #[inline(always)]
    fn best(&self) -> Match {
        self.unpack_key(
            self.keys[..Self::ZERO]
                .iter()
                .copied()
                .fold(u32::MAX, u32::min),
        )
    }
}

impl Iterator for Matches {
    type Item = Match;

    #[inline(always)]
    fn next(&mut self) -> Option<Match> {
        let distances = self.keys.iter().map(|key| key.wrapping_sub(self.min_key));
        let key = self
            .min_key
            .checked_add(distances.fold(u32::MAX, u32::min))?;
        let cost = Some(key >> Self::INDEX_BITS).filter(|&cost| cost < OUT_OF_RANGE_COST)?;
        self.min_key = key + 1;
        Some(match key == self.keys[Self::ZERO] {
            true => Match::new(cost, Vector::ZERO),
            false => self.unpack_key(key),
        })
    }
}

pub(super) struct MotionSearch<'a, K> {
    predictor: Predictor<'a, K>,
    source: &'a Samples,
    bit_costs: &'a BitCostTables,
    pub range: SearchRange,
    /// The predicted vector, which has the shortest code.
    pub prediction: Vector,
    bit_cost: u32,
    /// Offset of the macroblock in the reference luma plane.
    origin: usize,
}

impl<'a, K: Kernels> MotionSearch<'a, K> {
    #[inline(always)]
    pub fn new(
        predictor: Predictor<'a, K>,
        source: &'a Samples,
        bit_costs: &'a BitCostTables,
        range: SearchRange,
        prediction: Vector,
        bit_cost: u32,
    ) -> Self {
        let origin =
            predictor.reference.0[0].sample_offset(16 * predictor.column, 16 * predictor.row);
        Self {
            predictor,
            source,
            bit_costs,
            range,
            prediction,
            bit_cost: bit_cost.min(MAX_BIT_COST),
            origin,
        }
    }

    /// Needs no clamping: every search step from within the range stays inside the plane's border.
    #[inline(always)]
    fn window(&self, vector: Vector) -> Window<'a> {
        let plane = &self.predictor.reference.0[0];
        plane.window(self.origin.wrapping_add_signed(
            plane.relative_offset((vector.x >> 1).into(), (vector.y >> 1).into()),
        ))
    }

    #[inline(always)]
    fn add_vector_cost(&self, sad: u32, vector: Vector, prediction: Vector) -> Match {
        let candidate = Match::new(
            16 * sad + self.bit_cost * self.bit_costs.mvd_bits(vector - prediction),
            vector,
        );
        if self.range.contains(vector) {
            candidate
        } else {
            Match::NONE
        }
    }

    /// Vector costs of the three columns and three rows around `centre`, which must be in range.
    #[inline(always)]
    fn compute_neighbour_costs(&self, centre: Vector, step: i16) -> [[u32; 3]; 2] {
        let bit_costs = |difference| {
            let bits = self.bit_costs.neighbourhood_bits(difference);
            [2 - step, 2, 2 + step].map(|index| self.bit_cost * bits[index as usize])
        };
        let (difference, radius) = (centre - self.prediction, Vector::new(step, step));
        let [mut columns, mut rows] = [bit_costs(difference.x), bit_costs(difference.y)];
        let (SearchRange { min, max }, low, high) = (self.range, centre - radius, centre + radius);
        let outside = [low.x < min.x, high.x > max.x, low.y < min.y, high.y > max.y];
        if outside[0] | outside[1] | outside[2] | outside[3] {
            let [left, right, top, bottom] =
                outside.map(|is_outside| u32::from(is_outside) * OUT_OF_RANGE_COST);
            columns = [columns[0].max(left), columns[1], columns[2].max(right)];
            rows = [rows[0].max(top), rows[1], rows[2].max(bottom)];
        }
        [columns, rows]
    }

    #[inline(always)]
    fn evaluate_full_sample(&self, vector: Vector) -> Match {
        self.add_vector_cost(
            self.predictor
                .kernels
                .compute_sad(self.source, self.window(vector)),
            vector,
            self.prediction,
        )
    }

    /// Evaluates the vectors one full sample left of, right of, above and below `centre`.
    #[inline(always)]
    fn evaluate_cross(&self, centre: Vector) -> Matches {
        let window = self.window(centre - Vector::new(2, 2));
        let sads = self
            .predictor
            .kernels
            .compute_cross_sads(self.source, window);
        let ([columns, rows], mut matches) = (
            self.compute_neighbour_costs(centre, 2),
            Matches::new(centre, 2),
        );
        for (index, sad) in [3, 5, 1, 7].into_iter().zip(sads) {
            matches.set_cost(index, 16 * sad + columns[index % 3] + rows[index / 3]);
        }
        matches
    }

    #[inline(always)]
    fn evaluate_half_samples(&self, centre: Vector) -> Matches {
        let window = self.window(centre - Vector::new(2, 2));
        let sads = self
            .predictor
            .kernels
            .compute_half_sample_sads(self.source, window);
        let ([columns, rows], mut matches) = (
            self.compute_neighbour_costs(centre, 1),
            Matches::new(centre, 1),
        );
        for index in 0..sads.len() {
            matches.set_cost(
                index,
                16 * sads[index] + columns[index % 3] + rows[index / 3],
            );
        }
        matches
    }

    /// Full-sample diamond search from `best`. With `corners`, it also evaluates the two diagonal
    /// vectors adjacent to the best neighbour before it terminates.
    #[inline(always)]
    fn search_diamond(&self, mut best: Match, corners: bool) -> Match {
        loop {
            let mut next = self.evaluate_cross(best.vector()).best();
            if corners && next.cost() >= best.cost() {
                let (neighbour, direction) = (next.vector(), next.vector() - best.vector());
                let perpendicular = Vector::new(direction.y, direction.x);
                next = self
                    .evaluate_full_sample(neighbour + perpendicular)
                    .min(self.evaluate_full_sample(neighbour - perpendicular));
            }
            if next.cost() >= best.cost() {
                return best;
            }
            best = next;
        }
    }

    /// Searches from the better of the predicted vector and `hint`.
    #[inline(always)]
    pub fn search_fast(&self, hint: Vector) -> Match {
        let (start, hint) = (
            self.range.clamp_to_full_sample(self.prediction),
            self.range.clamp_to_full_sample(hint),
        );
        let mut best = self.evaluate_full_sample(start);
        if hint != start {
            best = best.min(self.evaluate_full_sample(hint));
        }
        best = self.search_diamond(best, false);
        match self.has_half_samples() {
            true => self.evaluate_half_samples(best.vector()).best(),
            false => best,
        }
    }

    /// Returns the best of the zero vector and the vectors around `hint`, or `None` if its cost
    /// exceeds twice `WIDE_SEARCH_MIN_COST`.
    #[inline(always)]
    pub fn search_near_hint(&self, hint: Vector) -> Option<Match> {
        let start = self.range.clamp_to_full_sample(hint);
        let mut best = match self.has_half_samples() {
            true => self.evaluate_half_samples(start).best(),
            false => self.evaluate_full_sample(start),
        };
        if start != Vector::ZERO {
            best = best.min(self.evaluate_full_sample(Vector::ZERO));
        }
        (best.cost() <= 2 * WIDE_SEARCH_MIN_COST).then_some(best)
    }

    #[inline(always)]
    fn has_half_samples(&self) -> bool {
        self.predictor.header.format.standard == Standard::H263
    }

    /// Starts from the best of `hints`, such as the neighbours' vectors in space and time.
    #[inline(always)]
    pub fn search_thorough(&self, hints: &[Vector]) -> Matches {
        let (zero, start) = (
            self.evaluate_full_sample(Vector::ZERO),
            self.range.clamp_to_full_sample(self.prediction),
        );
        let mut best = zero;
        if start != Vector::ZERO {
            best = best.min(self.evaluate_full_sample(start));
        }
        for &hint in hints {
            let hint = self.range.clamp_to_full_sample(hint);
            if (hint != start) & (hint != Vector::ZERO) & (hint != best.vector()) {
                best = best.min(self.evaluate_full_sample(hint));
            }
        }
        best = self.search_diamond(best, true);
        if best.cost() > WIDE_SEARCH_MIN_COST.max(WIDE_SEARCH_MIN_BITS * u64::from(self.bit_cost)) {
            let mut wide_best = best;
            for step in WIDE_STEPS {
                let centre = wide_best.vector();
                for direction in CROSS.into_iter().chain(CORNERS) {
                    wide_best = wide_best.min(self.evaluate_full_sample(
                        centre + Vector::new(direction.x * step, direction.y * step),
                    ));
                }
            }
            if wide_best != best {
                best = self.search_diamond(wide_best, true);
            }
        }

        let mut matches;
        if self.has_half_samples() {
            matches = self.evaluate_half_samples(best.vector());
        } else {
            matches = self.evaluate_cross(best.vector());
            matches.set_cost(Matches::CENTRE, best.cost() as u32);
        }
        if best.vector() != Vector::ZERO {
            matches.set_cost(Matches::ZERO, zero.cost() as u32);
        }
        matches
    }

    /// Searches a vector for each luma block from `start`. Returns the vectors and their total
    /// cost.
    #[inline(always)]
    pub fn search_four_vectors(
        &self,
        start: Vector,
        neighbours: &VectorPredictor,
    ) -> ([Vector; 4], u64) {
        let (mut vectors, mut cost) = ([start; 4], 0);
        for block in 0..4 {
            let prediction = neighbours.predict(block, &vectors);
            let mut best = self
                .evaluate_block(block, start, prediction)
                .min(self.evaluate_block(block, prediction, prediction));
            for step in [2, 1, 1] {
                let centre = best.vector();
                for direction in CROSS {
                    best = best.min(self.evaluate_block(
                        block,
                        centre + Vector::new(direction.x * step, direction.y * step),
                        prediction,
                    ));
                }
                if step == 1 && best.vector() == centre {
                    break;
                }
            }
            vectors[block] = best.vector();
            cost += best.cost();
        }
        (vectors, cost)
    }

    #[inline(always)]
    fn evaluate_block(&self, block: usize, vector: Vector, prediction: Vector) -> Match {
        let sads = self.predictor.kernels.compute_pair_sads(
            &self.source.0[block / 2],
            &self.predictor.interpolate_block(block, vector),
        );
        self.add_vector_cost(sads[block % 2], vector, prediction)
    }
}
