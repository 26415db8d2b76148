//! Scores a square of the integral image as a frontal face.
//!
//! Under almost any lighting, the eyes are darker than the forehead, the cheeks and the bridge of
//! the nose, and the mouth is darker than the skin beside it (the principle of Sinha's ratio
//! template). Contrasts are normalized by the standard deviation of the face's luma, so the score
//! is independent of skin tone.

use super::integral_image::{CHANNEL_MAX, Channels, IntegralImage, LUMA, MOTION, REDNESS, SKIN};
use super::patch::{Patch, PatchBuilder};

/// Minimum side in cells: a sixth of the picture's shorter side.
pub(super) const MIN_SIDE: usize = 12;
/// Minimum fraction of skin in the area below the eyes.
const MIN_SKIN_RATIO: f32 = 0.7;
/// Added to the luma standard deviation, so that noise in a flat area yields no contrast.
const DEVIATION_OFFSET: f32 = 4.0;
/// Eye and mouth contrasts that give a full feature score, in luma standard deviations.
const EYE_CONTRAST_SCALE: f32 = 0.9;
const MOUTH_CONTRAST_SCALE: f32 = 0.4;
/// Values that give a full feature score: the skin fraction of the face minus that of its sides,
/// and its motion in excess of the global motion.
const OUTLINE_SCALE: f32 = 0.35;
const MOTION_SCALE: f32 = 0.3;
/// Redness beside the square divided by that inside it. A higher ratio, as for a sleeve, is
/// penalized.
const MAX_SIDE_REDNESS_RATIO: f32 = 0.7;
/// Luma standard deviation divided by mean luma. Skin stays below this; print and foliage exceed
/// it.
const MAX_TEXTURE_RATIO: f32 = 0.27;

/// Facial regions within a square of one size that spans hairline to chin. Pairs are `[left,
/// right]`.
pub(super) struct FaceTemplate {
    middle: Patch,
    lower_face: Patch,
    forehead: [Patch; 2],
    eyes: [Patch; 2],
    bridge: Patch,
    cheeks: [Patch; 2],
    mouth: Patch,
    jaws: [Patch; 2],
    sides: [Patch; 2],
    /// Favours large squares, because small ones are more numerous and yield more false positives.
    size_bonus: f32,
}

impl FaceTemplate {
    pub fn new(builder: &PatchBuilder) -> Self {
        let centered = |margin, rows| builder.build_centered(margin, rows);
        let pair = |columns, rows| builder.build_pair(columns, rows);
        Self {
            middle: centered(22, (22, 88)),
            lower_face: centered(25, (45, 85)),
            forehead: pair((30, 50), (10, 24)),
            eyes: pair((23, 42), (31, 44)),
            bridge: centered(45, (31, 48)),
            cheeks: pair((23, 41), (49, 63)),
            mouth: centered(38, (74, 85)),
            jaws: pair((25, 36), (62, 76)),
            sides: pair((0, 10), (45, 100)),
            size_bonus: 0.15 * (builder.side as f32 / MIN_SIDE as f32).ln().min(1.0),
        }
    }

    /// Returns about 1.5 for a distinct face and 1 for the best-scoring background. Cheap tests run
    /// first and return `None` for nearly all squares.
    #[inline(always)]
    pub fn compute_score(&self, image: &IntegralImage, (x, y): (usize, usize)) -> Option<f32> {
        let sums = &image.sums[y * (image.width + 1) + x..];
        if self.lower_face.mean(sums, SKIN) < MIN_SKIN_RATIO * f32::from(CHANNEL_MAX) {
            return None;
        }
        let eye =
            |side: usize| self.cheeks[side].mean(sums, LUMA) - self.eyes[side].mean(sums, LUMA);
        let eyes = [eye(0), eye(1)];
        ((eyes[0] > DEVIATION_OFFSET / 2.0) & (eyes[1] > DEVIATION_OFFSET / 2.0))
            .then(|| self.score_features(sums, image.global_motion))
    }

    #[inline(never)]
    fn score_features(&self, sums: &[Channels], global_motion: f32) -> f32 {
        let luma = |patch: &Patch| patch.mean(sums, LUMA);
        let pair_mean = |pair: &[Patch; 2], channel| {
            (pair[0].mean(sums, channel) + pair[1].mean(sums, channel)) / 2.0
        };
        let brightness = luma(&self.middle);
        let deviation = self.middle.luma_deviation(sums) + DEVIATION_OFFSET;
        let eyes = [luma(&self.eyes[0]), luma(&self.eyes[1])];
        let contrast_to_eyes = |pair: &[Patch; 2]| {
            [
                (luma(&pair[0]) - eyes[0]) / deviation,
                (luma(&pair[1]) - eyes[1]) / deviation,
            ]
        };
        // Side lighting exaggerates the contrast of one half, so the weaker half has more weight.
        let weighted_min = |[left, right]: [f32; 2]| (left + right + left.min(right)) / 3.0;
        let normalize_contrast = |contrast: f32, scale: f32| {
            (contrast / scale).clamp(-1.0, 1.0) + 0.1 * (contrast / scale).clamp(0.0, 3.0)
        };

        let cheeks = contrast_to_eyes(&self.cheeks);
        // Hair may hide the forehead.
        let forehead = weighted_min(contrast_to_eyes(&self.forehead)).max(0.0);
        let bridge = (luma(&self.bridge) - (eyes[0] + eyes[1]) / 2.0) / deviation;
        let mouth = (pair_mean(&self.jaws, LUMA) - luma(&self.mouth)) / deviation;
        let shape_score = (2.0 * normalize_contrast(weighted_min(cheeks), EYE_CONTRAST_SCALE)
            + 2.0 * normalize_contrast(bridge, EYE_CONTRAST_SCALE)
            + normalize_contrast(forehead, EYE_CONTRAST_SCALE)
            + normalize_contrast(mouth, MOUTH_CONTRAST_SCALE))
            / 6.0;
        let asymmetry = (cheeks[0] - cheeks[1]).abs();
        let excess_texture = (deviation / (brightness + 1.0) - MAX_TEXTURE_RATIO).max(0.0);

        let channel_max = f32::from(CHANNEL_MAX);
        let skin = self.lower_face.mean(sums, SKIN) / channel_max;
        let non_skin_ratio = 1.0 - skin.min(pair_mean(&self.forehead, SKIN) / channel_max + 0.4);
        let outline =
            ((skin - pair_mean(&self.sides, SKIN) / channel_max) / OUTLINE_SCALE).clamp(-1.0, 1.0);
        // Wood has the colour of skin, but it moves only with the camera.
        let motion = self.middle.mean(sums, MOTION) / channel_max - 0.8 * global_motion;
        let motion_score = (motion / MOTION_SCALE).clamp(0.0, 1.0);

        let redness = self.middle.mean(sums, REDNESS) + 1.0;
        let excess_side_redness =
            ((pair_mean(&self.sides, REDNESS) + 1.0) / redness - MAX_SIDE_REDNESS_RATIO).max(0.0);

        shape_score
            - 0.3 * excess_side_redness
            - 0.2 * asymmetry
            - 2.5 * excess_texture
            - 0.8 * non_skin_ratio
            + 0.35 * outline
            + 0.2 * motion_score
            + self.size_bonus
    }
}
