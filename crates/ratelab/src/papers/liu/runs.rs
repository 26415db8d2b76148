//! One point of Liu's curves: one setup, run with many seeds of the fading process.

use anyhow::{Context, Result};
use gst::prelude::*;
use gstratecontrol::quality::GradePoint;
use rayon::prelude::*;

use crate::clip::Clip;
use crate::link::Link;
use crate::measure::{self, mean, standard_deviation};
use crate::transmission::{Frame, Transmission};
use crate::viewer::{self, Viewer};

pub const CHANNEL_RATE: f64 = 32_000.0;

#[derive(Clone)]
pub struct Setup {
    /// Additional properties of `asrcencbin`.
    pub properties: String,
    pub bound_ms: u32,
    pub round_trip_ms: f64,
    pub km_per_hour: f64,
}

impl Setup {
    pub const PAPER: Self = Self {
        properties: String::new(),
        bound_ms: 200,
        round_trip_ms: 13.0,
        km_per_hour: 2.0,
    };

    pub fn with_properties(&self, properties: &str) -> Self {
        Self {
            properties: format!("{} {properties}", self.properties),
            ..self.clone()
        }
    }
}

/// Quality of the displayed pictures, averaged over the runs.
#[derive(Clone, Copy)]
pub struct Quality {
    pub psnr: f64,
    pub psnr_deviation: f64,
    pub grade_point: f64,
}

pub struct Runs<'a> {
    clip: &'a Clip,
    bound_ms: u32,
    transmissions: Vec<Transmission>,
}

impl<'a> Runs<'a> {
    pub fn new(clip: &'a Clip, setup: &Setup, count: u32) -> Result<Self> {
        let (
            Setup {
                properties,
                bound_ms,
                ..
            },
            delay,
        ) = (setup, setup.round_trip_ms / 2.0);
        let sender = format!("asrcencbin max-delay={bound_ms} channel-delay={delay} {properties}");
        let run = |seed: u32| {
            let link = Link::Fading.create_element(*bound_ms)?;
            link.set_properties(&[
                ("seed", &seed),
                ("delay", &delay),
                ("speed", &setup.km_per_hour),
            ]);
            Transmission::run(clip, &sender, &link, drop)
        };
        let transmissions = (0..count).into_par_iter().map(run).collect::<Result<_>>()?;
        Ok(Self {
            clip,
            bound_ms: *bound_ms,
            transmissions,
        })
    }

    /// All coded frames except the first of each run, as in the paper.
    pub fn frames(&self) -> impl Iterator<Item = &Frame> + Clone {
        self.transmissions
            .iter()
            .flat_map(Transmission::frames_after_first)
    }

    pub fn error_count(&self) -> usize {
        self.transmissions
            .iter()
            .map(|run| run.late_count(self.bound_ms))
            .sum()
    }

    pub fn error_rate(&self) -> f64 {
        self.error_count() as f64 / self.frames().count() as f64
    }

    /// Coded bitrate divided by `CHANNEL_RATE`, from the second coded frame on.
    pub fn throughput(&self) -> f64 {
        let count_input_frames = |run: &Transmission| {
            run.frames
                .keys()
                .nth(1)
                .map_or(0, |second| self.clip.frames.len() - second)
        };
        let seconds = self
            .transmissions
            .iter()
            .map(count_input_frames)
            .sum::<usize>() as f64
            / self.clip.fps();
        self.frames().map(|frame| frame.bits as f64).sum::<f64>() / seconds / CHANNEL_RATE
    }

    pub fn mean_stat(&self, field: &str) -> f64 {
        mean(self.frames().filter_map(|frame| frame.stat(field)))
    }

    pub fn quantizer_deviation(&self) -> f64 {
        mean(self.transmissions.iter().map(|run| {
            standard_deviation(
                &run.frames_after_first()
                    .filter_map(|frame| frame.stat("quantizer"))
                    .collect::<Vec<_>>(),
            )
        }))
    }

    pub fn measure_quality(&self) -> Result<Quality> {
        let run_qualities: Vec<Quality> = self
            .transmissions
            .par_iter()
            .map(|run| self.measure_run_quality(run))
            .collect::<Result<_>>()?;
        let mean_over_runs = |metric: fn(&Quality) -> f64| mean(run_qualities.iter().map(metric));
        Ok(Quality {
            psnr: mean_over_runs(|run| run.psnr),
            psnr_deviation: mean_over_runs(|run| run.psnr_deviation),
            grade_point: mean_over_runs(|run| run.grade_point),
        })
    }

    fn measure_run_quality(&self, run: &Transmission) -> Result<Quality> {
        let (clip, (width, height)) = (self.clip, self.clip.size());
        let (mut psnr, mut grade) = (Vec::new(), GradePoint::new(width as usize, height as usize));
        let pairs = clip
            .frames
            .iter()
            .zip(Viewer::new(clip, run, Some(self.bound_ms))?);
        for (source, displayed) in pairs.skip(viewer::find_first_scored_index(clip)) {
            let (source, displayed) =
                (clip.extract_luma(source)?, clip.extract_luma(&*displayed?)?);
            psnr.push(measure::compute_capped_psnr(&source, &displayed));
            grade.add(&source, &displayed);
        }
        Ok(Quality {
            psnr: mean(psnr.iter().copied()),
            psnr_deviation: standard_deviation(&psnr),
            grade_point: grade.value().context("the clip is too short")?,
        })
    }
}
