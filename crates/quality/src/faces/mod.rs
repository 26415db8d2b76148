//! Detects and tracks faces by colour, shape and motion, without a trained model.
//!
//! Most frames are not analysed, because a face moves little in 100 ms and new faces appear rarely.
//! The thresholds and weights in this module and its submodules are empirical.

mod face_template;
mod head_template;
mod integral_image;
mod patch;

use std::ops::RangeInclusive;
use std::time::Duration;

use face_template::FaceTemplate;
use head_template::HeadTemplate;
use integral_image::IntegralImage;
pub use integral_image::Planes;
use patch::PatchBuilder;

use ratecontrol_core::control::macroblock::mixing::Rect;

const MIN_SIDE: usize = *head_template::SIDE_RANGE.start();
/// Intervals between track updates: by default, and once a track's evidence exceeds half of
/// `MAX_EVIDENCE`.
const TRACK_INTERVAL: Duration = Duration::from_millis(95);
const CONFIDENT_TRACK_INTERVAL: Duration = Duration::from_millis(190);
/// Interval between full-picture searches while no face is visible.
const SEARCH_INTERVAL: Duration = Duration::from_millis(375);
/// Range of that interval while faces are visible. It grows while the face count is stable, since a
/// new face is then less likely.
const TRACKING_SEARCH_INTERVAL: RangeInclusive<Duration> =
    Duration::from_millis(750)..=Duration::from_secs(3);
/// Minimum score for a candidate to be tracked.
const CANDIDATE_THRESHOLD: f32 = 0.95;
/// Score above which an unconfirmed track gains evidence.
const DETECTION_THRESHOLD: f32 = 1.35;
/// Score above which a confirmed track gains evidence.
const CONFIRMED_THRESHOLD: f32 = 1.2;
/// Added to the threshold of a candidate in the body region of another face.
const BODY_REGION_PENALTY: f32 = 0.4;
/// Global motion above this fraction causes false positives, so the excess times
/// `GLOBAL_MOTION_PENALTY` is added to the threshold of unconfirmed tracks.
const GLOBAL_MOTION_THRESHOLD: f32 = 0.25;
const GLOBAL_MOTION_PENALTY: f32 = 0.5;
/// Evidence at which a track is confirmed. It is reported until its evidence reaches zero.
const CONFIRMATION_EVIDENCE: f32 = 0.45;
/// Evidence of a new track.
const INITIAL_EVIDENCE: f32 = 0.2;
/// Cap on the evidence, which keeps a track for about three seconds while the face is turned away.
const MAX_EVIDENCE: f32 = 3.0;
/// Maximum loss of evidence per update, without global motion.
const MAX_EVIDENCE_DECREMENT: f32 = 0.2;
const MAX_FACES: usize = 16;
/// Hill-climbing steps as `[dx, dy, side change]` in cells: translations, and resizing about the
/// centre.
#[rustfmt::skip]
const SEARCH_STEPS: [[isize; 3]; 10] = [
    [-1, 0, 0], [1, 0, 0], [0, -1, 0], [0, 1, 0],
    [0, 0, 1], [-1, 0, 1], [-1, -1, 2], [0, 0, -1], [1, 0, -1], [1, 1, -2],
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Face {
    pub area: Rect,
    /// Constant for the lifetime of the track.
    pub id: i32,
}

/// A square that may contain a face, in cells of the integral image.
#[derive(Clone, Copy, Debug, PartialEq)]
struct Candidate {
    x: usize,
    y: usize,
    side: usize,
    score: f32,
}

impl Candidate {
    fn to_rect(self, cell_side: usize) -> Rect {
        Rect {
            x: cell_side * self.x,
            y: cell_side * self.y,
            ..Rect::from_size((cell_side * self.side, cell_side * self.side))
        }
    }

    /// Whether this candidate lies in the region of the clothes, hands or table below `head`.
    fn is_on_body_of(&self, head: &Self) -> bool {
        let horizontal_distance = (2 * self.x + self.side).abs_diff(2 * head.x + head.side) / 2;
        let vertical_distance = (self.y + self.side / 2).saturating_sub(head.y + head.side / 2);
        horizontal_distance < 3 * head.side && vertical_distance > head.side
    }

    /// Whether the candidates overlap, including the neck below each, so that at most one is a
    /// face.
    fn overlaps(&self, other: &Self) -> bool {
        let with_neck = |candidate: &Self| Rect {
            height: candidate.side * 3 / 2,
            ..candidate.to_rect(1)
        };
        5 * with_neck(self).intersection(&with_neck(other)).area()
            > self.side.min(other.side).pow(2)
    }
}

/// The templates that apply to one square size.
struct Templates {
    face: Option<FaceTemplate>,
    head: Option<HeadTemplate>,
}

impl Templates {
    fn new(side: usize, image: &IntegralImage) -> Self {
        let builder = PatchBuilder::new(side, image);
        Self {
            face: (side >= face_template::MIN_SIDE).then(|| FaceTemplate::new(&builder)),
            head: head_template::SIDE_RANGE
                .contains(&side)
                .then(|| HeadTemplate::new(&builder)),
        }
    }

    /// Returns the best template score at `corner`. The result is exact only if it is at least
    /// `min_score`.
    #[inline(always)]
    fn compute_score(
        &self,
        image: &IntegralImage,
        corner: (usize, usize),
        min_score: f32,
    ) -> Option<f32> {
        let face = (self.face.as_ref()).and_then(|face| face.compute_score(image, corner));
        let head =
            (self.head.as_ref()).and_then(|head| head.compute_score(image, corner, min_score));
        face.into_iter().chain(head).reduce(f32::max)
    }
}

struct Track {
    candidate: Candidate,
    /// Moving average of the side. It rejects a nose and mouth that match as a smaller face.
    mean_side: f32,
    evidence: f32,
    is_confirmed: bool,
    id: i32,
}

impl Track {
    /// Returns the score of `candidate`, penalized if it is smaller than `mean_side`.
    fn association_score(&self, candidate: &Candidate) -> f32 {
        candidate.score - 1.5 * (0.9 - candidate.side as f32 / self.mean_side).max(0.0)
    }
}

#[derive(Default)]
pub struct Tracker {
    image: IntegralImage,
    /// Indexed by side minus [`MIN_SIDE`].
    templates: Vec<Templates>,
    tracks: Vec<Track>,
    last_track_time: Option<Duration>,
    last_search_time: Option<Duration>,
    /// Number of visible faces, and the time at which it last changed.
    visible_faces: (usize, Duration),
    next_id: i32,
}

impl Tracker {
    /// Returns the faces in `picture` at `time`. All pictures must have the same size.
    pub fn track_faces(&mut self, picture: &Planes, time: Duration) -> Vec<Face> {
        let is_due = |last: Option<Duration>, interval| {
            last.is_none_or(|last| time.abs_diff(last) >= interval)
        };
        let is_confident = self
            .tracks
            .iter()
            .any(|track| track.evidence > MAX_EVIDENCE / 2.0);
        if is_due(
            self.last_track_time,
            if is_confident {
                CONFIDENT_TRACK_INTERVAL
            } else {
                TRACK_INTERVAL
            },
        ) {
            self.last_track_time = Some(time);
            self.update_tracks(picture);
            let interval = self.update_search_interval(time);
            if is_due(self.last_search_time, interval) {
                self.last_search_time = Some(time);
                self.search_picture();
            }
            self.update_evidence();
        }
        let face = |track: &Track| Face {
            area: with_margin(track.candidate.to_rect(self.image.cell_side))
                .intersection(&Rect::from_size(picture.size)),
            id: track.id,
        };
        self.tracks
            .iter()
            .filter(|track| track.is_confirmed)
            .map(face)
            .collect()
    }

    fn update_search_interval(&mut self, time: Duration) -> Duration {
        let is_visible =
            |track: &&Track| track.is_confirmed && track.candidate.score > CANDIDATE_THRESHOLD;
        let face_count = self.tracks.iter().filter(is_visible).count();
        if face_count != self.visible_faces.0 {
            self.visible_faces = (face_count, time);
        }
        let stable_time =
            (self.last_search_time.unwrap_or_default()).saturating_sub(self.visible_faces.1);
        match face_count {
            0 => SEARCH_INTERVAL,
            _ => (2 * stable_time).clamp(
                *TRACKING_SEARCH_INTERVAL.start(),
                *TRACKING_SEARCH_INTERVAL.end(),
            ),
        }
    }

    fn update_tracks(&mut self, picture: &Planes) {
        self.image.update(picture);
        if self.templates.is_empty() {
            let sides = MIN_SIDE..=self.image.width.min(self.image.height);
            self.templates = sides
                .map(|side| Templates::new(side, &self.image))
                .collect();
        }
        for index in 0..self.tracks.len() {
            let previous = self.tracks[index].candidate;
            let (radius, step) = (previous.side / 4, previous.side.div_ceil(12));
            let positions_around = |position: usize| {
                (position.saturating_sub(radius / step * step)..=position + radius).step_by(step)
            };
            let positions = positions_around(previous.y)
                .flat_map(|y| positions_around(previous.x).map(move |x| (x, y)));
            let best = select_best(
                positions.flat_map(|(x, y)| self.evaluate_candidate(x, y, previous.side)),
                |candidate| candidate.score,
            );
            // Without a good match, keep the old position: the face has probably turned away.
            self.tracks[index].candidate = match best.map(|best| {
                self.refine_candidate(best, 2, |candidate| {
                    self.tracks[index].association_score(candidate)
                })
            }) {
                Some(found)
                    if self.tracks[index].association_score(&found) > CANDIDATE_THRESHOLD =>
                {
                    found
                }
                _ => Candidate {
                    score: 0.0,
                    ..previous
                },
            };
        }
    }

    #[inline(always)]
    fn evaluate_candidate(&self, x: usize, y: usize, side: usize) -> Option<Candidate> {
        let templates = self.templates.get(side.checked_sub(MIN_SIDE)?)?;
        let fits = x + side <= self.image.width && y + side <= self.image.height;
        let score =
            templates.compute_score(&self.image, Some((x, y)).filter(|_| fits)?, f32::MIN)?;
        Some(Candidate { x, y, side, score })
    }

    /// Moves and resizes `candidate` by hill climbing on `objective`, for at most `max_steps`
    /// steps.
    fn refine_candidate(
        &self,
        mut candidate: Candidate,
        max_steps: usize,
        objective: impl Fn(&Candidate) -> f32,
    ) -> Candidate {
        for _ in 0..max_steps {
            let Candidate { x, y, side, .. } = candidate;
            let candidates = SEARCH_STEPS.iter().filter_map(|&[dx, dy, side_change]| {
                self.evaluate_candidate(
                    x.checked_add_signed(dx)?,
                    y.checked_add_signed(dy)?,
                    side.checked_add_signed(side_change)?,
                )
            });
            match select_best(candidates, &objective) {
                Some(better) if objective(&better) > objective(&candidate) => candidate = better,
                _ => break,
            }
        }
        candidate
    }

    /// Searches the whole picture, and starts a track for each new local maximum of the score.
    fn search_picture(&mut self) {
        let mut found = Vec::new();
        let sides = std::iter::successors(Some(MIN_SIDE), |side| Some(side + side / 5));
        for (side, templates) in
            sides.map_while(|side| Some((side, self.templates.get(side - MIN_SIDE)?)))
        {
            let positions = |length: usize, step: usize| (0..=length - side).step_by(step.max(1));
            for y in positions(self.image.height, side / 12) {
                for x in positions(self.image.width, (side + 4) / 9) {
                    if let Some(score) =
                        templates.compute_score(&self.image, (x, y), CANDIDATE_THRESHOLD)
                        && score > CANDIDATE_THRESHOLD
                    {
                        found.push(Candidate { x, y, side, score });
                    }
                }
            }
        }
        found.sort_by(|a, b| b.score.total_cmp(&a.score));
        let mut peaks: Vec<Candidate> = Vec::new();
        for candidate in found {
            if peaks.len() < MAX_FACES && !peaks.iter().any(|peak| peak.overlaps(&candidate)) {
                peaks.push(self.refine_candidate(candidate, 4, |candidate| candidate.score));
            }
        }
        for candidate in peaks {
            match self
                .tracks
                .iter_mut()
                .find(|track| track.candidate.overlaps(&candidate))
            {
                Some(track)
                    if track.association_score(&candidate)
                        > track.association_score(&track.candidate) =>
                {
                    track.candidate = candidate
                }
                Some(_) => {}
                None => {
                    self.tracks.push(Track {
                        candidate,
                        mean_side: candidate.side as f32,
                        evidence: INITIAL_EVIDENCE,
                        is_confirmed: false,
                        id: self.next_id,
                    });
                    self.next_id = self.next_id.checked_add(1).unwrap_or(0);
                }
            }
        }
    }

    fn update_evidence(&mut self) {
        let likely_tracks = self
            .tracks
            .iter()
            .filter(|track| track.is_confirmed || track.candidate.score > DETECTION_THRESHOLD);
        let heads = Vec::from_iter(likely_tracks.map(|track| track.candidate));
        let global_motion = self.image.global_motion;
        for track in &mut self.tracks {
            let mut threshold = if track.is_confirmed {
                CONFIRMED_THRESHOLD
            } else {
                DETECTION_THRESHOLD
            };
            if heads.iter().any(|head| track.candidate.is_on_body_of(head)) {
                threshold += BODY_REGION_PENALTY;
            }
            if !track.is_confirmed {
                threshold +=
                    GLOBAL_MOTION_PENALTY * (global_motion - GLOBAL_MOTION_THRESHOLD).max(0.0);
            }
            // Under global motion, an undetected face is less likely to remain at its position.
            let max_decrement = MAX_EVIDENCE_DECREMENT * (1.0 + global_motion);
            let evidence_delta = (track.candidate.score - threshold).max(-max_decrement);
            track.evidence = (track.evidence + evidence_delta).min(MAX_EVIDENCE);
            track.mean_side +=
                0.2 * evidence_delta.max(0.0) * (track.candidate.side as f32 - track.mean_side);
            track.is_confirmed |= track.evidence >= CONFIRMATION_EVIDENCE;
        }
        self.tracks
            .sort_by(|a, b| b.evidence.total_cmp(&a.evidence));
        for track in std::mem::take(&mut self.tracks) {
            let is_distinct = !self
                .tracks
                .iter()
                .any(|other| other.candidate.overlaps(&track.candidate));
            if track.evidence > 0.0 && is_distinct && self.tracks.len() < MAX_FACES {
                self.tracks.push(track);
            }
        }
    }
}

/// Expands `face` to cover its outline and its motion between two updates.
fn with_margin(face: Rect) -> Rect {
    let margin = face.width / 16;
    let (x, y) = (face.x.saturating_sub(margin), face.y.saturating_sub(margin));
    Rect {
        x,
        y,
        width: face.x + face.width + margin - x,
        height: face.y + face.height + margin - y,
    }
}

fn select_best(
    candidates: impl Iterator<Item = Candidate>,
    objective: impl Fn(&Candidate) -> f32,
) -> Option<Candidate> {
    candidates.max_by(|a, b| objective(a).total_cmp(&objective(b)))
}
