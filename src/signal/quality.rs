//! The events, queries and meta of quality feedback. docs/quality.md describes the event.

use gst::glib;
use gst::prelude::*;

use super::link::clock_time;
use ratecontrol_quality::monitor::QualitySample;

const QUALITY_EVENT: &str = "RateControlQuality";
const SCORE_FIELD: &str = "score";
const REPORT_PATH_QUERY: &str = "RateControlReportPath";
const REPAIR_QUERY: &str = "RateControlRepair";
pub(super) const ORIGIN_META: &str = "GstRateControlRtpOriginMeta";

/// One window's scores, for the upstream event and for the bus.
#[derive(Clone, Copy, Debug)]
pub(crate) struct QualityEvent {
    pub reading: QualitySample,
    /// The quantizer that the rule selected after this window.
    pub quantizer: u8,
}

impl QualityEvent {
    pub fn to_structure(self) -> gst::Structure {
        gst::Structure::builder(QUALITY_EVENT)
            .field("running-time", clock_time(self.reading.time))
            .field("rtp-timestamp", self.reading.start)
            .field(SCORE_FIELD, self.reading.link_score)
            .field_if_some("view-score", self.reading.end_to_end_score)
            .field("reported", self.reading.is_reported)
            .field("quantizer", u32::from(self.quantizer))
            .build()
    }

    /// Returns `None` for any other event, and an error message for an invalid score.
    pub fn parse_score(event: &gst::EventRef) -> Option<Result<f64, String>> {
        let fields = event
            .structure()
            .filter(|structure| structure.has_name(QUALITY_EVENT))?;
        let score = fields.value(SCORE_FIELD).ok().and_then(|value| {
            let number = value.transform::<f64>().ok()?.get().ok()?;
            (0.0..=1.0).contains(&number).then_some(number)
        });
        Some(score.ok_or_else(|| {
            format!(
                "A {QUALITY_EVENT} event needs a number from 0 to 1 in its field {SCORE_FIELD}, and is ignored."
            )
        }))
    }
}

/// Whether `pad` leads to the other end of the report path within this process.
pub(crate) fn has_in_process_peer(pad: &gst::Pad) -> bool {
    pad.peer_query(&mut gst::query::Custom::new(gst::Structure::new_empty(
        REPORT_PATH_QUERY,
    )))
}

/// Both report pads answer this query by returning true.
pub(crate) fn is_report_path_query(query: &gst::QueryRef) -> bool {
    query
        .structure()
        .is_some_and(|structure| structure.has_name(REPORT_PATH_QUERY))
}

/// Whether an element downstream of `srcpad` requests repairs itself, so that losses need no key
/// frame.
pub(crate) fn is_repaired_downstream(srcpad: &gst::Pad) -> bool {
    let fields = gst::Structure::new_empty(REPAIR_QUERY);
    srcpad.peer_query(&mut gst::query::Custom::new(fields))
}

/// Such an element answers this query by returning true.
pub(crate) fn is_repair_query(query: &gst::QueryRef) -> bool {
    query
        .structure()
        .is_some_and(|structure| structure.has_name(REPAIR_QUERY))
}

/// Identifies a buffer's RTP packet. This meta passes through the depayloader and the decoder,
/// whereas a PTS may be missing, repeated or an arrival time.
#[derive(Clone, Copy, Debug)]
pub(crate) struct RtpOrigin {
    pub ssrc: u32,
    pub timestamp: u32,
}

impl RtpOrigin {
    pub fn attach(self, buffer: &mut gst::BufferRef) {
        let mut meta = gst::meta::CustomMeta::add(buffer, ORIGIN_META)
            .expect("the meta is registered at plugin load");
        let fields = meta.mut_structure();
        fields.set(glib::gstr!("ssrc"), self.ssrc);
        fields.set(glib::gstr!("timestamp"), self.timestamp);
    }

    pub fn from_buffer(buffer: &gst::BufferRef) -> Option<Self> {
        let meta = gst::meta::CustomMeta::from_buffer(buffer, ORIGIN_META).ok()?;
        Some(Self {
            ssrc: meta.structure().get(glib::gstr!("ssrc")).ok()?,
            timestamp: meta.structure().get(glib::gstr!("timestamp")).ok()?,
        })
    }
}
