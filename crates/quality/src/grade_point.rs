//! The grade point of Webster et al. (1993). The constants have not been checked against that paper.

/// Lower bound of the spatial and temporal information, which prevents division by zero for flat or
/// static pictures.
const MIN_DEVIATION: f64 = 0.5;

/// Webster's estimate of a viewer's grade for a clip, from 1 (very annoying) to 5 (imperceptible).
///
/// It compares the spatial and temporal information of the two clips, so it detects blur, added
/// edges and jerky motion. An identical clip scores 4.77. For a skipped or lost frame, add the
/// picture that was displayed instead.
///
/// ```
/// use gstratecontrol::quality::GradePoint;
///
/// let luma: Vec<u8> = (0..176 * 144).map(|index| (index % 251) as u8).collect();
/// let mut grade = GradePoint::new(176, 144);
/// grade.add(&luma, &luma);
/// assert_eq!(grade.value(), Some(4.77));
/// ```
#[derive(Clone, Debug)]
pub struct GradePoint {
    width: usize,
    height: usize,
    /// The latest original and degraded planes.
    previous: [Vec<u8>; 2],
    detail_changes: Moments,
    /// The last two values of lost motion energy.
    lost_motion: [Option<f64>; 2],
    jerkiness: Moments,
    max_added_motion: f64,
}

impl GradePoint {
    /// Creates a scorer for luma planes of `width` × `height` 8-bit samples, row-major without
    /// padding.
    pub fn new(width: usize, height: usize) -> Self {
        Self {
            width,
            height,
            previous: Default::default(),
            detail_changes: Moments::default(),
            lost_motion: [None; 2],
            jerkiness: Moments::default(),
            max_added_motion: 0.0,
        }
    }

    /// Adds the next frame. Data after the luma plane, such as chroma, is ignored.
    ///
    /// # Panics
    ///
    /// If `original` or `degraded` is shorter than `width * height`.
    pub fn add(&mut self, original: &[u8], degraded: &[u8]) {
        let planes = [original, degraded].map(|plane| &plane[..self.width * self.height]);
        let [si_original, si_degraded] =
            planes.map(|plane| compute_spatial_information(plane, self.width));
        self.detail_changes
            .add(5.81 * (si_original - si_degraded).abs() / si_original);

        if !self.previous[0].is_empty() {
            let [ti_original, ti_degraded] = [0, 1]
                .map(|index| compute_temporal_information(planes[index], &self.previous[index]));
            let lost_motion = 0.108 * (ti_original - ti_degraded).max(0.0);
            if let [Some(first), Some(second)] = self.lost_motion {
                self.jerkiness.add(2.0 * second - first - lost_motion);
            }
            self.lost_motion = [self.lost_motion[1], Some(lost_motion)];
            let added_motion = 4.23 * (ti_degraded / ti_original).log10();
            self.max_added_motion = self.max_added_motion.max(added_motion);
        }
        for (previous, plane) in self.previous.iter_mut().zip(planes) {
            plane.clone_into(previous);
        }
    }

    /// Returns the grade of all frames added, or `None` before the first.
    pub fn value(&self) -> Option<f64> {
        let (m1, m2, m3) = (
            self.detail_changes.mean_square().sqrt(),
            self.jerkiness.standard_deviation(),
            self.max_added_motion,
        );
        (self.detail_changes.count > 0.0)
            .then(|| (4.77 - 0.992 * m1 - 0.272 * m2 - 0.356 * m3).clamp(1.0, 5.0))
    }
}

/// The standard deviation of the Sobel magnitude.
fn compute_spatial_information(plane: &[u8], width: usize) -> f64 {
    let rows = || plane.chunks_exact(width.max(1));
    let mut moments = Moments::default();
    for ((above, row), below) in rows().zip(rows().skip(1)).zip(rows().skip(2)) {
        for ((a, r), b) in above.windows(3).zip(row.windows(3)).zip(below.windows(3)) {
            let smooth = |x: u8, y: u8, z: u8| i32::from(x) + 2 * i32::from(y) + i32::from(z);
            let gradient_x = smooth(a[2], r[2], b[2]) - smooth(a[0], r[0], b[0]);
            let gradient_y = smooth(b[0], b[1], b[2]) - smooth(a[0], a[1], a[2]);
            moments.add(f64::from(gradient_x * gradient_x + gradient_y * gradient_y).sqrt());
        }
    }
    moments.standard_deviation().max(MIN_DEVIATION)
}

/// The standard deviation of the frame difference.
fn compute_temporal_information(plane: &[u8], previous: &[u8]) -> f64 {
    let mut moments = Moments::default();
    for (&sample, &previous_sample) in plane.iter().zip(previous) {
        moments.add(f64::from(sample) - f64::from(previous_sample));
    }
    moments.standard_deviation().max(MIN_DEVIATION)
}

#[derive(Clone, Copy, Debug, Default)]
struct Moments {
    count: f64,
    sum: f64,
    square_sum: f64,
}

impl Moments {
    fn add(&mut self, value: f64) {
        self.count += 1.0;
        self.sum += value;
        self.square_sum += value * value;
    }

    fn mean_square(self) -> f64 {
        self.square_sum / self.count.max(1.0)
    }

    fn standard_deviation(self) -> f64 {
        let mean = self.sum / self.count.max(1.0);
        (self.mean_square() - mean * mean).max(0.0).sqrt()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SIDE: usize = 32;

    /// Bars, eight samples wide, that move by one sample a frame.
    fn make_bars(frame: usize, contrast: u8) -> Vec<u8> {
        (0..SIDE * SIDE)
            .map(|index| contrast * u8::from((index % SIDE + frame) % 16 < 8))
            .collect()
    }

    fn compute_grade(degraded: impl Fn(usize) -> Vec<u8>) -> f64 {
        let mut grade = GradePoint::new(SIDE, SIDE);
        (0..24).for_each(|frame| grade.add(&make_bars(frame, 100), &degraded(frame)));
        grade.value().unwrap()
    }

    #[test]
    fn contrast_loss_of_10_percent_matches_m1_term() {
        let expected = 4.77 - 0.992 * 0.581;
        assert!((compute_grade(|frame| make_bars(frame, 90)) - expected).abs() < 1e-6);
    }

    #[test]
    fn repeated_frames_lower_the_grade() {
        let [full_rate, half_rate, quarter_rate] =
            [1, 2, 4].map(|step| compute_grade(|frame| make_bars(frame / step * step, 100)));
        assert_eq!(full_rate, 4.77);
        assert!(half_rate < full_rate - 0.5 && quarter_rate < full_rate - 0.5);
    }

    #[test]
    fn handles_empty_flat_and_tiny_clips() {
        assert_eq!(GradePoint::new(SIDE, SIDE).value(), None);
        for side in [0, 1, SIDE] {
            let (mut grade, flat) = (GradePoint::new(side, side), vec![7; side * side]);
            (0..5).for_each(|_| grade.add(&flat, &flat));
            assert_eq!(grade.value(), Some(4.77));
        }
    }
}
