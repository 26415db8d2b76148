use std::sync::{LazyLock, Mutex};

use gst::glib;
use gst::prelude::*;
use gst::subclass::prelude::*;

use super::CAT;
use super::report_pad::{self, ReportSrcPad};
use crate::elements::base::children;
use crate::elements::base::declarations::{build_stats_property, pad_template, pad_templates};
use crate::elements::quality::viewer::{Viewer, rtp_caps};
use crate::signal::{link, quality};
use ratecontrol_quality::display::DisplayUpdate;
use ratecontrol_quality::reporter::Reporter;

/// Granularity and minimum of `region-size`, in luma samples.
const REGION_STEP: u32 = 8;

#[derive(glib::Properties)]
#[properties(wrapper_type = super::VqmReporter)]
pub(crate) struct VqmReporter {
    #[property(name = "region-size", nick = "Region size",
        blurb = "Side in pixels of the regions that features are sent for, rounded up to a multiple of 8 (0 = the smallest that keeps reports to 4 kbit/s at QCIF and 10 at CIF)",
        get, set, maximum = REGION_STEP * u8::MAX as u32, mutable_playing)]
    region_size: Mutex<u32>,
    state: Mutex<State>,
    viewer: Viewer,
    report_pad: ReportSrcPad,
}

#[derive(Default)]
struct State {
    segment: gst::Segment,
    reporter: Option<Reporter>,
    picture_count: u64,
    loss_count: u64,
    report_count: u64,
    report_bytes: u64,
}

#[glib::object_subclass]
impl ObjectSubclass for VqmReporter {
    const NAME: &'static str = "GstVqmReporter";
    type Type = super::VqmReporter;
    type ParentType = gst::Bin;

    fn new() -> Self {
        Self {
            region_size: Mutex::default(),
            state: Mutex::default(),
            viewer: Viewer::new(),
            report_pad: ReportSrcPad::new(&Self::pad_templates()[2]),
        }
    }
}

impl ObjectImpl for VqmReporter {
    fn properties() -> &'static [glib::ParamSpec] {
        static PROPERTIES: LazyLock<Vec<glib::ParamSpec>> = LazyLock::new(|| {
            let stats = build_stats_property(
                "The pictures decoded, the losses detected, and the reports sent",
            );
            [VqmReporter::derived_properties(), &[stats]].concat()
        });
        &PROPERTIES
    }

    fn set_property(&self, id: usize, value: &glib::Value, spec: &glib::ParamSpec) {
        self.derived_set_property(id, value, spec);
    }

    fn property(&self, id: usize, spec: &glib::ParamSpec) -> glib::Value {
        match spec.name() {
            "stats" => self.stats().to_value(),
            _ => self.derived_property(id, spec),
        }
    }

    fn constructed(&self) {
        self.parent_constructed();
        self.add_children()
            .expect("new children and pads can be added");
    }
}

impl GstObjectImpl for VqmReporter {}

impl ElementImpl for VqmReporter {
    fn metadata() -> Option<&'static gst::subclass::ElementMetadata> {
        static METADATA: LazyLock<gst::subclass::ElementMetadata> = LazyLock::new(|| {
            gst::subclass::ElementMetadata::new(
                "Video quality reporter",
                "Codec/Decoder/Video/Network/RTP",
                "Decodes RTP video, and reports to vqmfeedback what the viewer sees",
                "The ratecontrol authors",
            )
        });
        Some(&METADATA)
    }

    fn pad_templates() -> &'static [gst::PadTemplate] {
        static TEMPLATES: LazyLock<Vec<gst::PadTemplate>> = LazyLock::new(|| {
            let mut templates =
                pad_templates(&rtp_caps(), &gst::Caps::new_empty_simple("video/x-raw"));
            templates.push(pad_template(
                "report_src",
                gst::PadDirection::Src,
                &report_pad::report_caps(),
            ));
            templates
        });
        &TEMPLATES
    }

    fn change_state(
        &self,
        transition: gst::StateChange,
    ) -> Result<gst::StateChangeSuccess, gst::StateChangeError> {
        if transition == gst::StateChange::ReadyToPaused {
            *self.state.lock().unwrap() = State::default();
        }
        let success = self.parent_change_state(transition)?;
        if transition == gst::StateChange::PausedToReady {
            self.report_pad.stop();
        }
        Ok(success)
    }
}

impl BinImpl for VqmReporter {}

impl VqmReporter {
    fn add_children(&self) -> Result<(), glib::BoolError> {
        let (bin, templates) = (self.obj(), Self::pad_templates());
        bin.add_many([self.viewer.upcast_ref(), &self.report_pad.queue])?;
        let this = self.downgrade();
        (self.viewer).set_callback(move |update| {
            this.upgrade().map_or((), |this| this.send_reports(update))
        });

        let sinkpad =
            gst::GhostPad::builder_from_template_with_target(&templates[0], self.viewer.sinkpad())?
                .chain_function(|pad, parent, buffer| {
                    let on_panic = || Err(gst::FlowError::Error);
                    Self::catch_panic_pad_function(parent, on_panic, |this| {
                        let time = link::due_time(&this.state.lock().unwrap().segment, &buffer);
                        this.report_pad.advance_time(time.unwrap_or_default());
                        gst::ProxyPad::chain_default(pad, parent, buffer)
                    })
                })
                .chain_list_function(children::chain_list_per_buffer)
                .event_function(|pad, parent, event| {
                    Self::catch_panic_pad_function(
                        parent,
                        || false,
                        |this| this.sink_event(pad, event),
                    )
                })
                .query_function(|pad, parent, query| {
                    Self::catch_panic_pad_function(
                        parent,
                        || false,
                        |this| this.sink_query(pad, query),
                    )
                })
                .build();
        let srcpad = gst::GhostPad::from_template_with_target(&templates[1], self.viewer.srcpad())?;
        [&sinkpad, &srcpad, &self.report_pad.srcpad]
            .into_iter()
            .try_for_each(|pad| bin.add_pad(pad))
    }

    fn sink_event(&self, pad: &gst::GhostPad, event: gst::Event) -> bool {
        match event.view() {
            gst::EventView::Segment(event) => {
                self.state.lock().unwrap().segment = event.segment().clone()
            }
            gst::EventView::FlushStop(_) => self.state.lock().unwrap().reporter = None,
            _ => {}
        }
        // The video sink may block in EOS until the report sink has prerolled, so this goes first.
        self.report_pad.forward_event(&event);
        gst::Pad::event_default(pad, Some(&*self.obj()), event)
    }

    fn sink_query(&self, pad: &gst::GhostPad, query: &mut gst::QueryRef) -> bool {
        match quality::is_repair_query(query) {
            // Losses are repaired only if `report_src` is linked.
            true => self.report_pad.srcpad.is_linked(),
            false => gst::Pad::query_default(pad, Some(&*self.obj()), query),
        }
    }

    fn send_reports(&self, update: DisplayUpdate) {
        let region_steps = self.region_size.lock().unwrap().div_ceil(REGION_STEP) as u8;
        let mut state = self.state.lock().unwrap();
        state.picture_count += u64::from(update.picture.is_some());
        state.loss_count += update.losses.len() as u64;
        let reporter = state
            .reporter
            .get_or_insert_with(|| Reporter::new(update.ssrc));
        let reports = reporter.build_reports(update, (region_steps > 0).then_some(region_steps));
        drop(state);
        for report in reports {
            gst::log!(
                CAT,
                imp = self,
                "{:?} after {:?}",
                report.picture,
                report.losses
            );
            let bytes = report.to_bytes();
            let mut state = self.state.lock().unwrap();
            state.report_count += 1;
            state.report_bytes += bytes.len() as u64;
            drop(state);
            // A flow error on `report_src` must not stop the video.
            if let Err(error) = self.report_pad.push_report(bytes) {
                gst::debug!(CAT, imp = self, "Failed to push a report: {error}");
            }
        }
    }

    fn stats(&self) -> gst::Structure {
        let state = self.state.lock().unwrap();
        gst::Structure::builder("application/x-vqmreporter-stats")
            .field("frames", state.picture_count)
            .field("losses", state.loss_count)
            .field("reports", state.report_count)
            .field("report-bytes", state.report_bytes)
            .build()
    }
}
