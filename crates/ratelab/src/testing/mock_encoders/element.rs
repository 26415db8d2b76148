//! Implements a GStreamer element from a [`Model`].

use std::collections::{HashMap, VecDeque};
use std::sync::{Arc, Mutex};

use gst::glib;
use gst::prelude::*;
use gst_video::{ForceKeyUnitEvent, UpstreamForceKeyUnitEvent};

use super::models::{Model, RateChange};

/// Bitrate in bit/s while the rate property is unset or zero. The value is arbitrary.
const DEFAULT_BITRATE: f64 = 2e6;

#[derive(Clone, Copy, PartialEq, glib::Enum)]
#[enum_type(name = "MockEncoderChoice")]
pub enum Choice {
    Default,
    Cqp,
    Cbr,
    Vbr,
    #[enum_value(nick = "constant_bitrate")]
    ConstantBitrate,
    Transcoding,
    UltraLowLatency,
}

/// A property's type and default.
#[derive(Clone, Copy)]
pub enum PropertyKind {
    Unsigned(u32),
    Signed(i32),
    Flag(bool),
    Choice(Choice),
    Controls,
    Text,
}

impl PropertyKind {
    pub fn build_param_spec(self, name: &str) -> glib::ParamSpec {
        match self {
            Self::Unsigned(value) => glib::ParamSpecUInt::builder(name)
                .default_value(value)
                .build(),
            Self::Signed(value) => glib::ParamSpecInt::builder(name)
                .default_value(value)
                .build(),
            Self::Flag(value) => glib::ParamSpecBoolean::builder(name)
                .default_value(value)
                .build(),
            Self::Choice(value) => glib::ParamSpecEnum::builder_with_default(name, value).build(),
            Self::Text => glib::ParamSpecString::builder(name).build(),
            Self::Controls => glib::ParamSpecBoxed::builder::<gst::Structure>(name).build(),
        }
    }

    fn default_value(self) -> glib::SendValue {
        match self {
            Self::Unsigned(value) => value.to_send_value(),
            Self::Signed(value) => value.to_send_value(),
            Self::Flag(value) => value.to_send_value(),
            Self::Choice(value) => value.to_send_value(),
            Self::Text => None::<String>.to_send_value(),
            Self::Controls => None::<gst::Structure>.to_send_value(),
        }
    }

    fn to_send_value(self, value: &glib::Value) -> glib::SendValue {
        match self {
            Self::Unsigned(_) => value.clone().try_into_send_value::<u32>(),
            Self::Signed(_) => value.clone().try_into_send_value::<i32>(),
            Self::Flag(_) => value.clone().try_into_send_value::<bool>(),
            Self::Choice(_) => value.clone().try_into_send_value::<Choice>(),
            Self::Text => value.clone().try_into_send_value::<String>(),
            Self::Controls => value.clone().try_into_send_value::<gst::Structure>(),
        }
        .unwrap()
    }
}

#[derive(Clone, Default)]
pub struct Settings(HashMap<&'static str, glib::SendValue>);

impl Settings {
    /// Returns the numeric property `name`, or a structure field if `name` is `property.field`. As
    /// in V4L2, a field that is missing or not an `int` reads as zero.
    pub fn get_number(&self, name: &str) -> f64 {
        let Some((property, field)) = name.split_once('.') else {
            return self.0[name].transform::<f64>().unwrap().get().unwrap();
        };
        let controls: Option<gst::Structure> = self.0[property].get().unwrap();
        controls
            .map_or(0, |controls| controls.get(field).unwrap_or(0i32))
            .into()
    }

    /// Returns `default` unless the value of `name` is positive.
    pub fn get_number_or(&self, name: &str, default: f64) -> f64 {
        Some(self.get_number(name))
            .filter(|&value| value > 0.0)
            .unwrap_or(default)
    }

    pub fn get_flag(&self, name: &str) -> bool {
        self.0[name].get().unwrap()
    }

    pub fn has_choice(&self, name: &str, choice: Choice) -> bool {
        self.0[name].get::<Choice>().unwrap() == choice
    }
}

#[derive(Default)]
struct State {
    settings: Settings,
    settings_at_open: Settings,
    /// The bitrate and the value of `Model::restart_property` at the last start.
    start_parameters: Option<(f64, f64)>,
    pending_rates: VecDeque<f64>,
    is_key_frame_pending: bool,
}

pub struct MockDevice {
    model: &'static Model,
    x264: gst::Element,
    state: Mutex<State>,
}

impl MockDevice {
    pub fn new(model: &'static Model) -> Arc<Self> {
        let x264 =
            "x264enc tune=zerolatency speed-preset=veryfast threads=1 option-string=scenecut=0";
        let defaults = (model.properties.iter()).map(|&(name, kind)| (name, kind.default_value()));
        Arc::new(Self {
            model,
            x264: gst::parse::launch(x264).unwrap(),
            state: Mutex::new(State {
                settings: Settings(defaults.collect()),
                ..State::default()
            }),
        })
    }

    pub fn populate_bin(self: &Arc<Self>, bin: &gst::Bin) {
        let filter = "capsfilter caps=video/x-h264,stream-format=byte-stream";
        let filter = gst::parse::launch(filter).unwrap();
        bin.add_many([&self.x264, &filter]).unwrap();
        self.x264.link(&filter).unwrap();
        let [sink, src] = [(&self.x264, "sink"), (&filter, "src")].map(|(element, name)| {
            let pad = gst::GhostPad::with_target(&element.static_pad(name).unwrap()).unwrap();
            bin.add_pad(&pad).unwrap();
            pad
        });
        let device = self.clone();
        sink.add_probe(gst::PadProbeType::BUFFER, move |pad, _| {
            device.prepare_frame(pad);
            gst::PadProbeReturn::Ok
        });
        src.add_probe(gst::PadProbeType::BUFFER, |_, info| {
            remove_version_sei(info.buffer_mut().unwrap());
            gst::PadProbeReturn::Ok
        });
        if !self.model.handles_key_unit_event {
            src.add_probe(gst::PadProbeType::EVENT_UPSTREAM, |_, info| {
                if !ForceKeyUnitEvent::is(info.event().unwrap()) {
                    return gst::PadProbeReturn::Ok;
                }
                info.data = None;
                gst::PadProbeReturn::Handled
            });
        }
    }

    pub fn set_property(&self, index: usize, value: &glib::Value) {
        let (name, kind) = self.model.properties[index];
        let mut state = self.state.lock().unwrap();
        state.settings.0.insert(name, kind.to_send_value(value));
        state.is_key_frame_pending |= matches!(kind, PropertyKind::Controls)
            && state.settings.get_number("extra-controls.force_key_frame") > 0.0;
    }

    pub fn property(&self, name: &str) -> glib::Value {
        self.state.lock().unwrap().settings.0[name].to_value()
    }

    pub fn force_key_frame(&self) {
        self.state.lock().unwrap().is_key_frame_pending = true;
    }

    pub fn change_state(&self, transition: gst::StateChange) {
        let mut state = self.state.lock().unwrap();
        match transition {
            gst::StateChange::NullToReady => state.settings_at_open = state.settings.clone(),
            gst::StateChange::ReadyToPaused => state.start_parameters = None,
            _ => {}
        }
    }

    fn prepare_frame(&self, sink: &gst::GhostPad) {
        let (model, state) = (self.model, &mut *self.state.lock().unwrap());
        let (step, unit) = (f64::from(model.rate_step), f64::from(model.rate.1));
        let rate = unit
            * state
                .settings
                .get_number_or(model.rate.0, DEFAULT_BITRATE / unit);
        let rate = (rate / step).round().max(1.0) * step;
        let restart_value =
            (model.restart_property).map_or(0.0, |name| state.settings.get_number(name));
        let needs_restart = state.start_parameters.is_none_or(|previous| {
            restart_value != previous.1
                || (model.rate_change == RateChange::WithKeyFrame && rate != previous.0)
        });
        if needs_restart {
            (state.start_parameters, state.pending_rates) =
                (Some((rate, restart_value)), VecDeque::new());
            let settings = match model.reads_settings_on_open {
                true => &state.settings_at_open,
                false => &state.settings,
            };
            self.start(sink, settings, rate);
        } else if let RateChange::AfterFrames(frames) = model.rate_change {
            state.pending_rates.push_back(rate);
            if state.pending_rates.len() > frames {
                self.set_rate(state.pending_rates.pop_front().unwrap());
            }
        }
        if std::mem::take(&mut state.is_key_frame_pending) {
            let output = self.x264.static_pad("src").unwrap();
            output.send_event(UpstreamForceKeyUnitEvent::builder().build());
        }
    }

    fn start(&self, sink: &gst::GhostPad, settings: &Settings, rate: f64) {
        let (x264, config) = (&self.x264, (self.model.configure)(settings, rate));
        x264.set_state(gst::State::Ready).unwrap();
        self.set_rate(rate);
        x264.set_property_from_str(
            "pass",
            if config.is_rate_controlled {
                "cbr"
            } else {
                "quant"
            },
        );
        let buffer_ms = (1000.0 * config.buffer_seconds).min(10_000.0);
        x264.set_property("vbv-buf-capacity", buffer_ms as u32);
        let interval = Some(config.key_frame_interval as u32).filter(|&frames| frames > 0);
        x264.set_property("key-int-max", interval.unwrap_or(1 << 30));
        x264.set_property("rc-lookahead", config.lookahead_frames);
        x264.sync_state_with_parent().unwrap();
        // Relinking resends the sticky caps and segment events.
        let input = sink.target();
        sink.set_target(gst::Pad::NONE).unwrap();
        sink.set_target(input.as_ref()).unwrap();
    }

    fn set_rate(&self, rate: f64) {
        let kilobits = (rate / 1000.0).round().clamp(1.0, 2e6) as u32;
        self.x264.set_property("bitrate", kilobits);
    }
}

/// Removes the 700-byte SEI message with x264's version and options, which hardware encoders do not
/// emit.
fn remove_version_sei(buffer: &mut gst::Buffer) {
    const SEI_PREFIX: [u8; 5] = [0, 0, 1, 6, 5];
    let mut bytes = buffer.map_readable().unwrap().to_vec();
    if let Some(start) = memchr::memmem::find(&bytes, &SEI_PREFIX)
        && let Some(length) = memchr::memmem::find(&bytes[start + 1..], &SEI_PREFIX[..3])
    {
        bytes.drain(start..=start + length);
        (buffer.make_mut()).replace_all_memory(gst::Memory::from_mut_slice(bytes));
    }
}

/// Defines a module with the constant `MODEL`, a GObject class for it, and a `register` function.
macro_rules! mock_encoder {
    ($module:ident, $model:expr) => {
        mod $module {
            use std::sync::{Arc, OnceLock};

            use gst::glib;
            use gst::prelude::*;
            use gst::subclass::ElementMetadata;
            use gst::subclass::prelude::*;

            use super::super::element::MockDevice;
            use super::*;

            pub const MODEL: Model = $model;

            pub fn register() -> &'static Model {
                let registry = gst::Registry::get();
                if let Some(existing_feature) = registry.lookup_feature(MODEL.factory) {
                    registry.remove_feature(&existing_feature);
                }
                gst::Element::register(None, MODEL.factory, gst::Rank::NONE, Bin::static_type())
                    .unwrap();
                &MODEL
            }

            glib::wrapper! {
                pub struct Bin(ObjectSubclass<Imp>) @extends gst::Bin, gst::Element, gst::Object;
            }

            pub struct Imp(Arc<MockDevice>);

            #[glib::object_subclass]
            impl ObjectSubclass for Imp {
                const NAME: &'static str = concat!("MockEncoder_", stringify!($module));
                type Type = Bin;
                type ParentType = gst::Bin;

                fn new() -> Self {
                    Self(MockDevice::new(&MODEL))
                }
            }

            impl ObjectImpl for Imp {
                fn properties() -> &'static [glib::ParamSpec] {
                    static PROPERTIES: OnceLock<Vec<glib::ParamSpec>> = OnceLock::new();
                    let specs = MODEL
                        .properties
                        .iter()
                        .map(|(name, kind)| kind.build_param_spec(name));
                    PROPERTIES.get_or_init(|| specs.collect())
                }

                fn signals() -> &'static [glib::subclass::Signal] {
                    static SIGNALS: OnceLock<Vec<glib::subclass::Signal>> = OnceLock::new();
                    let build_signal = || {
                        let signal = glib::subclass::Signal::builder("force-IDR").action();
                        let signal = signal.class_handler(|values| {
                            values[0].get::<Bin>().unwrap().imp().0.force_key_frame();
                            None
                        });
                        signal.build()
                    };
                    SIGNALS.get_or_init(|| {
                        Vec::from_iter((!MODEL.handles_key_unit_event).then(build_signal))
                    })
                }

                fn set_property(&self, id: usize, value: &glib::Value, _: &glib::ParamSpec) {
                    self.0.set_property(id - 1, value);
                }

                fn property(&self, _: usize, spec: &glib::ParamSpec) -> glib::Value {
                    self.0.property(spec.name())
                }

                fn constructed(&self) {
                    self.parent_constructed();
                    self.0.populate_bin(self.obj().upcast_ref());
                }
            }

            impl ElementImpl for Imp {
                fn metadata() -> Option<&'static ElementMetadata> {
                    static METADATA: OnceLock<ElementMetadata> = OnceLock::new();
                    let class = "Codec/Encoder/Video/Hardware";
                    Some(METADATA.get_or_init(|| {
                        ElementMetadata::new("Mock encoder", class, "x264", "Tests")
                    }))
                }

                fn change_state(
                    &self,
                    transition: gst::StateChange,
                ) -> Result<gst::StateChangeSuccess, gst::StateChangeError> {
                    self.0.change_state(transition);
                    self.parent_change_state(transition)
                }
            }

            impl GstObjectImpl for Imp {}
            impl BinImpl for Imp {}
        }
    };
}
pub(super) use mock_encoder;
