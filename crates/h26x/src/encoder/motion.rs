//! Selects a macroblock's inter prediction: motion search supplies the candidates, and RD cost
//! selects among them.

use super::candidate::{Candidate, ModeDecider};
use super::quantize::{Cost, weight_distortion};
use super::search::{CORNERS, CROSS, Match, MotionSearch, SearchRange};
use super::workspace::Workspace;
use crate::dsp::{Kernels, Samples};
use crate::format::{Annexes, Standard};
use crate::macroblock::{Mode, Vector};

#[derive(Clone, Copy)]
pub(super) struct Motion {
    pub mode: Mode,
    pub vectors: [Vector; 4],
    /// Cost per bit at the time of the search.
    pub bit_cost: Cost,
    pub should_try_intra: bool,
}

const MAX_CANDIDATES: usize = 48;
/// Replaces the preset's `intra_ratio` if the vector is reused from an upstream encoder. Empirical:
/// intra is rarely better where that encoder chose inter.
const REUSED_INTRA_RATIO: u32 = 14;
/// The second-best estimate is also quantised if it is within `ESTIMATE_MARGIN_BITS` bits, plus the
/// distortion reduction divided by `ESTIMATE_MARGIN_DIVISOR`, of the best. Empirical bound of the
/// estimation error.
const ESTIMATE_MARGIN_BITS: Cost = 2;
const ESTIMATE_MARGIN_DIVISOR: Cost = 16;

/// A quantised inter prediction. The best one so far has its samples in the cache, and its
/// transform and levels in the workspace.
type InterCandidate = (Mode, Candidate);

/// A set of at most `N` vectors.
struct VectorSet<const N: usize> {
    vectors: [Vector; N],
    count: usize,
}

impl<const N: usize> VectorSet<N> {
    #[inline(always)]
    fn with_first(first: Vector) -> Self {
        Self {
            vectors: [first; N],
            count: 1,
        }
    }

    /// Returns false if `vector` is already present or the set is full.
    #[inline(always)]
    fn insert(&mut self, vector: Vector) -> bool {
        let is_inserted = self.count < N && !self.as_slice().contains(&vector);
        if is_inserted {
            self.vectors[self.count] = vector;
            self.count += 1;
        }
        is_inserted
    }

    #[inline(always)]
    fn as_slice(&self) -> &[Vector] {
        &self.vectors[..self.count]
    }
}

impl<K: Kernels> ModeDecider<'_, K> {
    #[inline(always)]
    pub fn find_motion(
        &self,
        cache: &mut Samples,
        workspace: &mut Workspace,
    ) -> (Motion, Candidate) {
        let (macroblock, preset, format) = (
            self.macroblock,
            self.context.preset,
            &self.context.header.format,
        );
        let motion = |(mode, candidate): InterCandidate, should_try_intra| {
            let (vectors, bit_cost) = (candidate.vectors, self.rd_params.bit_cost);
            (
                Motion {
                    mode,
                    vectors,
                    bit_cost,
                    should_try_intra,
                },
                candidate,
            )
        };
        if macroblock.motionless {
            return motion(
                self.evaluate_first_candidate(Mode::Inter, Vector::ZERO, cache, workspace),
                false,
            );
        }
        let search = MotionSearch::new(
            self.predictor(),
            macroblock.source,
            self.context.bit_costs,
            SearchRange::new(
                format,
                macroblock.column,
                macroblock.row,
                self.context.sweep.start,
            ),
            macroblock.neighbours.first,
            self.rd_params.search_bit_cost,
        );
        let reused = self.reuse_hint(&search, cache, workspace);
        let intra_ratio = reused.map_or(preset.intra_ratio, |_| REUSED_INTRA_RATIO);
        let (best, entry) = if let Some(reused) = reused {
            reused
        } else if preset.thorough_search {
            self.kernels.run(
                #[inline(always)]
                || self.search_thoroughly(&search, cache, workspace),
            )
        } else {
            let best = search.search_fast(macroblock.temporal_vectors[0]);
            // With a non-zero vector, the H.261 loop filter is almost always better.
            let mode = match best.vector() {
                Vector::ZERO => Mode::Inter,
                _ => self.inter_modes()[0],
            };
            (
                best,
                self.evaluate_first_candidate(mode, best.vector(), cache, workspace),
            )
        };
        let deviation = u64::from(self.kernels.compute_deviation(macroblock.source));
        motion(
            entry,
            256 * deviation < u64::from(intra_ratio) * best.cost(),
        )
    }

    /// Uses the upstream encoder's vector instead of a search. Returns `None` if there is no hint
    /// or it matches poorly.
    #[inline(always)]
    fn reuse_hint(
        &self,
        search: &MotionSearch<K>,
        cache: &mut Samples,
        workspace: &mut Workspace,
    ) -> Option<(Match, InterCandidate)> {
        // `Preset::Best` always searches.
        if self.context.preset.refinement_iterations > 0 {
            return None;
        }
        let index = self.macroblock.row * self.context.header.format.grid().columns
            + self.macroblock.column;
        let [x, y] = (*self.context.hints.get(index)?)?;

        let best = search.search_near_hint(Vector::new(x, y))?;
        let mut rd_candidates = VectorSet::<2>::with_first(best.vector());
        if self.context.preset.rd_candidate_count > 1 && search.range.contains(search.prediction) {
            rd_candidates.insert(search.prediction);
        }
        Some((
            best,
            self.select_best(rd_candidates.as_slice(), cache, workspace),
        ))
    }

    /// Compares the best search matches by RD cost. Returns the best match by search cost and the
    /// best candidate by RD cost.
    #[inline(always)]
    fn search_thoroughly(
        &self,
        search: &MotionSearch<K>,
        cache: &mut Samples,
        workspace: &mut Workspace,
    ) -> (Match, InterCandidate) {
        let (preset, neighbours) = (self.context.preset, &self.macroblock.neighbours);
        let ([above, _, above_right], [colocated, below]) = (
            neighbours.above.unwrap_or_default(),
            self.macroblock.temporal_vectors,
        );
        let mut matches =
            search.search_thorough(&[colocated, neighbours.left[0], above, above_right, below]);
        let best = matches
            .next()
            .expect("the search centre must be within the vector range");
        let is_close = |cost: u64| 16 * cost <= (16 + preset.candidate_margin) * best.cost();
        // H.261 evaluates each vector with and without the loop filter, so it uses fewer vectors.
        let rd_candidates = preset.rd_candidate_count / self.inter_modes().len();
        let mut tried = VectorSet::<MAX_CANDIDATES>::with_first(best.vector());
        while tried.count < rd_candidates
            && let Some(found) = matches.next().filter(|found| is_close(found.cost()))
        {
            tried.insert(found.vector());
        }
        if rd_candidates > 1 && search.range.contains(search.prediction) {
            tried.insert(search.prediction);
        }
        let mut best_candidate = self.select_best(tried.as_slice(), cache, workspace);

        let step = match self.context.header.format.standard {
            Standard::H261 => 2,
            Standard::H263 => 1,
        };
        for _ in 0..preset.refinement_iterations {
            let centre = best_candidate.1.vectors[0];
            let neighbourhood = CROSS
                .into_iter()
                .chain(CORNERS)
                .map(|direction| centre + Vector::new(direction.x * step, direction.y * step));
            for vector in neighbourhood.chain([Vector::ZERO]) {
                if search.range.contains(vector) && tried.insert(vector) {
                    for &mode in self.inter_modes() {
                        self.evaluate_candidate(
                            &mut best_candidate,
                            mode,
                            [vector; 4],
                            cache,
                            workspace,
                        );
                    }
                }
            }
            if best_candidate.1.vectors[0] == centre {
                break;
            }
        }
        if self.allows_four_vectors() && best_candidate.1.mode != Mode::Uncoded {
            let (vectors, cost) =
                search.search_four_vectors(best_candidate.1.vectors[0], neighbours);
            if vectors != [vectors[0]; 4] && is_close(cost) {
                self.evaluate_candidate(
                    &mut best_candidate,
                    Mode::FourVectors,
                    vectors,
                    cache,
                    workspace,
                );
            }
        }
        (best, best_candidate)
    }

    /// FFmpeg clamps an 8×8 block's prediction to the visible size, whereas the standard clamps to
    /// whole macroblocks. Four vectors are therefore disabled near edges where the two differ.
    #[inline(always)]
    fn allows_four_vectors(&self) -> bool {
        const MAX_VECTOR_LENGTH: usize = 64;
        let format = &self.context.header.format;
        let is_unaffected = |length: usize, index: usize| {
            length.is_multiple_of(16) || 16 * (index + 1) + MAX_VECTOR_LENGTH <= length
        };
        format.uses(Annexes::FOUR_VECTORS)
            && is_unaffected(format.width, self.macroblock.column)
            && is_unaffected(format.height, self.macroblock.row)
    }

    /// The single-vector inter modes of the standard.
    #[inline(always)]
    fn inter_modes(&self) -> &'static [Mode] {
        match self.context.header.format.standard {
            Standard::H261 => &[Mode::Filtered, Mode::Inter],
            Standard::H263 => &[Mode::Inter],
        }
    }

    /// Returns the candidate with the lowest RD cost among `vectors`.
    #[inline(always)]
    fn select_best(
        &self,
        vectors: &[Vector],
        cache: &mut Samples,
        workspace: &mut Workspace,
    ) -> InterCandidate {
        let modes = self.inter_modes();
        if self.context.preset.uses_estimates && vectors.len() * modes.len() > 1 {
            return self.select_best_by_estimate(vectors, cache, workspace);
        }
        let mut best_candidate =
            self.evaluate_first_candidate(modes[0], vectors[0], cache, workspace);
        let combinations =
            (vectors.iter()).flat_map(|&vector| modes.iter().map(move |&mode| (mode, vector)));
        for (mode, vector) in combinations.skip(1) {
            self.evaluate_candidate(&mut best_candidate, mode, [vector; 4], cache, workspace);
        }
        best_candidate
    }

    /// Ranks the predictions by estimated luma cost. Quantises the best, and the second best if it
    /// is within the estimation margin.
    #[inline(always)]
    fn select_best_by_estimate(
        &self,
        vectors: &[Vector],
        cache: &mut Samples,
        workspace: &mut Workspace,
    ) -> InterCandidate {
        let predictor = self.predictor();
        let [mut first, mut second] = [(Cost::MAX, Mode::Inter, Vector::ZERO); 2];
        for &vector in vectors {
            for &mode in self.inter_modes() {
                predictor.predict_luma(mode, [vector; 4], &mut workspace.prediction);
                self.transform_luma(&workspace.prediction, &mut workspace.candidate_spectrum);
                let cost = self.estimate_inter_cost(mode, vector, &workspace.candidate_spectrum);
                if cost < first.0 {
                    (first, second) = ((cost, mode, vector), first);
                    *cache = workspace.prediction;
                    std::mem::swap(&mut workspace.spectrum, &mut workspace.candidate_spectrum);
                } else if cost < second.0 {
                    second = (cost, mode, vector);
                }
            }
        }
        let (cost, mode, vector) = first;
        predictor.predict_chroma(mode, [vector; 4], cache);
        self.transform_chroma(cache, &mut workspace.spectrum);
        let mut best_candidate = self.quantize_best_candidate(mode, vector, workspace);
        let error_reduction =
            weight_distortion([best_candidate.1.residual - best_candidate.1.distortion, 0]);
        if second.0 - cost
            < ESTIMATE_MARGIN_BITS * self.rd_params.bit_cost
                + error_reduction / ESTIMATE_MARGIN_DIVISOR
        {
            self.evaluate_candidate(
                &mut best_candidate,
                second.1,
                [second.2; 4],
                cache,
                workspace,
            );
        }
        best_candidate
    }

    /// Predicts, transforms and quantises the first candidate.
    #[inline(always)]
    fn evaluate_first_candidate(
        &self,
        mode: Mode,
        vector: Vector,
        cache: &mut Samples,
        workspace: &mut Workspace,
    ) -> InterCandidate {
        self.predictor().predict(mode, [vector; 4], cache);
        self.transform_residual(cache, &mut workspace.spectrum);
        self.quantize_best_candidate(mode, vector, workspace)
    }

    /// Quantises the prediction whose transform is in `workspace.spectrum`.
    #[inline(always)]
    fn quantize_best_candidate(
        &self,
        mode: Mode,
        vector: Vector,
        workspace: &mut Workspace,
    ) -> InterCandidate {
        let Workspace {
            spectrum,
            trellis,
            levels,
            ..
        } = workspace;
        (
            mode,
            self.quantize_inter(mode, [vector; 4], spectrum, true, trellis, levels),
        )
    }

    fn evaluate_candidate(
        &self,
        best_candidate: &mut InterCandidate,
        mode: Mode,
        vectors: [Vector; 4],
        cache: &mut Samples,
        workspace: &mut Workspace,
    ) {
        self.predictor()
            .predict(mode, vectors, &mut workspace.prediction);
        self.transform_residual(&workspace.prediction, &mut workspace.candidate_spectrum);
        let candidate = self.quantize_inter(
            mode,
            vectors,
            &workspace.candidate_spectrum,
            true,
            &mut workspace.trellis,
            &mut workspace.candidate_levels,
        );
        if candidate.cost < best_candidate.1.cost {
            (*best_candidate, *cache) = ((mode, candidate), workspace.prediction);
            std::mem::swap(&mut workspace.spectrum, &mut workspace.candidate_spectrum);
            std::mem::swap(&mut workspace.levels, &mut workspace.candidate_levels);
        }
    }
}
