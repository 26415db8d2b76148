//! Scores a square of the integral image as a head whose eyes are too small to resolve or turned
//! away: a moving skin region below darker hair, with more redness than its surroundings.

use std::ops::RangeInclusive;

use super::integral_image::{CHANNEL_MAX, Channels, IntegralImage, LUMA, MOTION, REDNESS, SKIN};
use super::patch::{Patch, PatchBuilder};

/// Range of the side in cells, including the hair. The minimum is an eighth of the picture's
/// shorter side.
pub(super) const SIDE_RANGE: RangeInclusive<usize> = 9..=20;
/// Each cell of side beyond this costs `SIZE_PENALTY_PER_CELL`, since a larger face should have
/// visible eyes.
const MAX_UNPENALIZED_SIDE: usize = 14;
const SIZE_PENALTY_PER_CELL: f32 = 0.015;
/// Minimum fraction of skin in the face patch.
const MIN_SKIN_RATIO: f32 = 0.8;
/// Added to the face's redness in the denominator, so that beige on grey yields little contrast.
const REDNESS_OFFSET: f32 = 7.0;
/// Relative redness contrast between face and surroundings that gives a full feature score.
const OUTLINE_SCALE: f32 = 0.5;
/// Relative luma contrast between face and hair that gives a full feature score.
const HAIR_CONTRAST_SCALE: f32 = 0.45;
/// Luma difference between the hair and the area beside it that gives a full feature score.
const HAIR_EDGE_SCALE: f32 = 30.0;
/// Luma standard deviation of the face that gives a full feature score.
const DEVIATION_SCALE: f32 = 8.0;
/// Motion in excess of the global motion that gives a full feature score.
const MOTION_SCALE: f32 = 0.25;
/// Range of vertical positions, as fractions of the picture height, over which a penalty ramps up.
/// A head has a body below it, so a low match is more likely a hand.
const HAND_PENALTY_RAMP: (f32, f32) = (0.45, 0.6);

/// Regions of a head within a square of one size. Pairs are `[left, right]`.
pub(super) struct HeadTemplate {
    hair: Patch,
    beside_hair: [Patch; 2],
    face: Patch,
    beside_face: [Patch; 2],
    shoulders: [Patch; 2],
    side: usize,
}

impl HeadTemplate {
    pub fn new(builder: &PatchBuilder) -> Self {
        Self {
            hair: builder.build_centered(28, (4, 24)),
            beside_hair: builder.build_pair((0, 12), (0, 24)),
            face: builder.build_centered(32, (40, 80)),
            beside_face: builder.build_pair((0, 12), (40, 80)),
            shoulders: builder.build_pair((0, 22), (82, 100)),
            side: builder.side,
        }
    }

    /// Returns a score on the scale of `FaceTemplate`. May return `None` for a score below
    /// `min_score`.
    #[inline(always)]
    pub fn compute_score(
        &self,
        image: &IntegralImage,
        (x, y): (usize, usize),
        min_score: f32,
    ) -> Option<f32> {
        let sums = &image.sums[y * (image.width + 1) + x..];
        let vertical_position = || (y + self.side / 2) as f32 / image.height as f32;
        if self.face.mean(sums, SKIN) < MIN_SKIN_RATIO * f32::from(CHANNEL_MAX) {
            return None;
        }
        // Early exit: without darker hair above the skin, the other features cannot reach
        // `min_score`.
        let hair_contrast = 1.0 - self.hair.mean(sums, LUMA) / (self.face.mean(sums, LUMA) + 1.0);
        let hair = normalize_feature(hair_contrast, HAIR_CONTRAST_SCALE);
        (combine_features(1.0, hair, 1.0) >= min_score)
            .then(|| self.score_features(sums, hair, image.global_motion, vertical_position()))
    }

    #[inline(never)]
    fn score_features(
        &self,
        sums: &[Channels],
        hair: f32,
        global_motion: f32,
        vertical_position: f32,
    ) -> f32 {
        let redness = self.face.mean(sums, REDNESS);
        let redness_contrast =
            |patch: &Patch| (redness - patch.mean(sums, REDNESS)) / (redness + REDNESS_OFFSET);
        let [left, right] = self.beside_face.each_ref().map(redness_contrast);
        let shoulder_contrast =
            (redness_contrast(&self.shoulders[0]) + redness_contrast(&self.shoulders[1])) / 2.0;
        let min_contrast = left.min(right).min(redness_contrast(&self.hair));
        let outline = normalize_feature(
            (3.0 * min_contrast + shoulder_contrast) / 4.0,
            OUTLINE_SCALE,
        );

        let hair_luma = self.hair.mean(sums, LUMA);
        // Require a luma edge beside the hair, to reject a dark wall above a skin-coloured object.
        let [left, right] =
            (self.beside_hair.each_ref()).map(|patch| (patch.mean(sums, LUMA) - hair_luma).abs());
        let hair_edge = normalize_feature(
            (left + right + 2.0 * left.min(right)) / 4.0,
            HAIR_EDGE_SCALE,
        );

        let detail = normalize_feature(self.face.luma_deviation(sums), DEVIATION_SCALE);
        let motion = self.face.mean(sums, MOTION) / f32::from(CHANNEL_MAX) - 1.5 * global_motion;
        let position_penalty = normalize_feature(
            vertical_position - HAND_PENALTY_RAMP.0,
            HAND_PENALTY_RAMP.1 - HAND_PENALTY_RAMP.0,
        )
        .max(0.0);

        combine_features(outline, hair, normalize_feature(motion, MOTION_SCALE))
            - 0.35 * (1.0 - hair_edge)
            - 0.5 * (1.0 - detail)
            - 0.3 * position_penalty
            - SIZE_PENALTY_PER_CELL * self.side.saturating_sub(MAX_UNPENALIZED_SIDE) as f32
    }
}

fn normalize_feature(value: f32, scale: f32) -> f32 {
    (value / scale).clamp(-1.0, 1.0)
}

/// Combines three normalized features into the base score.
fn combine_features(outline: f32, hair: f32, motion: f32) -> f32 {
    0.05 + 0.25 * (outline + hair) + 0.7 * outline.min(hair) + 0.4 * motion
}
