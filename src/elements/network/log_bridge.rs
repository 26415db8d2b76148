//! Forwards the `log` records of the sans-I/O crates to GStreamer's debug system.

use std::cell::RefCell;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicBool, Ordering};

use gst::glib::GString;

static SESSION_CAT: LazyLock<gst::DebugCategory> = LazyLock::new(|| {
    let description = "RTP link session and loss recovery";
    gst::DebugCategory::new(
        "rtplinksession",
        gst::DebugColorFlags::empty(),
        Some(description),
    )
});
static CONGESTION_CAT: LazyLock<gst::DebugCategory> = LazyLock::new(|| {
    let description = "RTP link congestion control";
    gst::DebugCategory::new(
        "rtplinkcc",
        gst::DebugColorFlags::empty(),
        Some(description),
    )
});

/// Whether [`Bridge`] is the logger. If not, the logger and its level belong to the application.
static IS_INSTALLED: AtomicBool = AtomicBool::new(false);

thread_local! {
    /// The name of the element that last called into the sans-I/O crates on this thread.
    static CURRENT_ELEMENT: RefCell<GString> = RefCell::default();
}

/// Installs the bridge, unless that could conflict with the application's logger.
///
/// A shared library has a private copy of `log`. A statically linked plugin shares it with the
/// application, whose logger's `init()` would panic, so there the bridge is installed only if one
/// of its categories is already enabled at INFO or above.
pub(super) fn install(plugin: &gst::Plugin) {
    let is_requested = compute_max_level() >= log::Level::Info;
    if (plugin.filename().is_some() || is_requested) && log::set_logger(&Bridge).is_ok() {
        IS_INSTALLED.store(true, Ordering::Relaxed);
        log::set_max_level(compute_max_level());
    }
}

/// Attributes this thread's next records to the element whose name `get_name` returns. Call it
/// before calling into the sans-I/O crates.
///
/// It also copies the categories' thresholds, which may change at any time, to `log`'s maximum
/// level. A disabled `log` statement then costs one atomic load.
pub(super) fn set_current_element(get_name: impl FnOnce() -> GString) {
    if !IS_INSTALLED.load(Ordering::Relaxed) {
        return;
    }
    let max_level = compute_max_level();
    if max_level != log::max_level() {
        log::set_max_level(max_level);
    }
    if max_level != log::LevelFilter::Off {
        CURRENT_ELEMENT.set(get_name());
    }
}

fn compute_max_level() -> log::LevelFilter {
    let threshold = SESSION_CAT.threshold().max(CONGESTION_CAT.threshold());
    (log::Level::iter().take_while(|&level| to_gst_level(level) <= threshold))
        .last()
        .map_or(log::LevelFilter::Off, |level| level.to_level_filter())
}

fn to_gst_level(level: log::Level) -> gst::DebugLevel {
    match level {
        log::Level::Error => gst::DebugLevel::Error,
        log::Level::Warn => gst::DebugLevel::Warning,
        log::Level::Info => gst::DebugLevel::Info,
        log::Level::Debug => gst::DebugLevel::Debug,
        log::Level::Trace => gst::DebugLevel::Log,
    }
}

/// Returns the category for a record, if it has one and that is enabled at the record's level.
fn find_enabled_category(metadata: &log::Metadata) -> Option<gst::DebugCategory> {
    let module_path = metadata.target().strip_prefix("ratecontrol_proto::")?;
    let category = match module_path.split("::").next()? {
        "session" | "recovery" => *SESSION_CAT,
        "congestion" => *CONGESTION_CAT,
        _ => return None,
    };
    (to_gst_level(metadata.level()) <= category.threshold()).then_some(category)
}

struct Bridge;

impl log::Log for Bridge {
    fn enabled(&self, metadata: &log::Metadata) -> bool {
        find_enabled_category(metadata).is_some()
    }

    fn log(&self, record: &log::Record) {
        let Some(category) = find_enabled_category(record.metadata()) else {
            return;
        };
        category.log_id(
            CURRENT_ELEMENT.with_borrow(GString::clone),
            to_gst_level(record.level()),
            GString::from(record.file().unwrap_or_default()).as_gstr(),
            record.target(),
            record.line().unwrap_or_default(),
            *record.args(),
        );
    }

    fn flush(&self) {}
}

#[cfg(test)]
mod tests {
    use super::*;

    fn find_category_name(target: &str, level: log::Level) -> Option<&'static str> {
        let metadata = log::Metadata::builder().target(target).level(level).build();
        find_enabled_category(&metadata).map(gst::DebugCategory::name)
    }

    #[test]
    fn records_map_to_categories_by_module_and_threshold() {
        gst::init().unwrap();
        SESSION_CAT.set_threshold(gst::DebugLevel::Debug);
        CONGESTION_CAT.set_threshold(gst::DebugLevel::Fixme);
        assert_eq!(compute_max_level(), log::LevelFilter::Debug);
        for (target, level, expected) in [
            (
                "ratecontrol_proto::session::sender",
                log::Level::Debug,
                Some("rtplinksession"),
            ),
            (
                "ratecontrol_proto::recovery",
                log::Level::Info,
                Some("rtplinksession"),
            ),
            ("ratecontrol_proto::session", log::Level::Trace, None),
            (
                "ratecontrol_proto::congestion::estimator",
                log::Level::Warn,
                Some("rtplinkcc"),
            ),
            ("ratecontrol_proto::congestion", log::Level::Info, None),
            ("ureq::run", log::Level::Error, None),
        ] {
            assert_eq!(find_category_name(target, level), expected, "{target}");
        }
    }
}
