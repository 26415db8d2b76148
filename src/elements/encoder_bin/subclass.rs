//! The pads, properties and state changes that all encoder bins share.

use gst::glib;
use gst::prelude::*;
use gst::subclass::prelude::*;

use super::chroma;
use super::driver::Driver;
use super::frame_loop::EncoderBin;
use super::frame_repeater::{self, Ticker};
use super::policy::Policy;
use super::slot::EncoderSlot;

/// Implements the GObject traits for an [`EncoderBinImpl`], given its long name, classification and
/// description, its property lists, and the blurb of `stats`.
macro_rules! encoder_bin_element {
    ($type:ty, ($($metadata:literal),*), properties: [$($list:expr),*], stats: $stats:literal) => {
        impl ObjectImpl for $type {
            fn properties() -> &'static [glib::ParamSpec] {
                static PROPERTIES: std::sync::OnceLock<Vec<glib::ParamSpec>> = std::sync::OnceLock::new();
                PROPERTIES.get_or_init(|| {
                    let stats = $crate::elements::base::declarations::build_stats_property($stats);
                    [$($list),*, &[stats]].concat()
                })
            }

            fn set_property(&self, _id: usize, value: &glib::Value, spec: &glib::ParamSpec) {
                self.set_bin_property(value, spec);
            }

            fn property(&self, _id: usize, spec: &glib::ParamSpec) -> glib::Value {
                self.bin_property(spec)
            }

            fn constructed(&self) {
                self.parent_constructed();
                self.add_pads();
                self.add_extra_children();
            }
        }

        impl ElementImpl for $type {
            fn metadata() -> Option<&'static gst::subclass::ElementMetadata> {
                use gst::subclass::ElementMetadata;
                static METADATA: std::sync::OnceLock<ElementMetadata> = std::sync::OnceLock::new();
                Some(METADATA.get_or_init(|| ElementMetadata::new($($metadata),*, "The ratecontrol authors")))
            }

            fn pad_templates() -> &'static [gst::PadTemplate] {
                Self::templates()
            }

            fn change_state(
                &self,
                transition: gst::StateChange,
            ) -> Result<gst::StateChangeSuccess, gst::StateChangeError> {
                self.change_bin_state(transition)
            }
        }

        impl GstObjectImpl for $type {}
        impl BinImpl for $type {}
    };
}
pub(crate) use encoder_bin_element;

pub(crate) trait EncoderBinImpl: BinImpl + DerivedObjectProperties {
    type Policy: Policy;

    fn bin(&self) -> &EncoderBin<Self::Policy>;

    /// Configures `child`, which is not running yet.
    fn create_policy(
        &self,
        child: &gst::Element,
    ) -> Result<(Self::Policy, Driver), gst::ErrorMessage>;

    fn settings(&self) -> <Self::Policy as Policy>::Settings;

    fn templates() -> &'static [gst::PadTemplate] {
        EncoderSlot::pad_templates()
    }

    /// Adds further children and pads; called after `sink` and `src` are added.
    fn add_extra_children(&self) {}

    /// A bin that appends an element to the encoder must call `add_output_probe` itself.
    fn add_pads(&self) {
        let slot = &self.bin().slot;
        self.add_data_probe(&slot.sinkpad, |this, info| {
            this.bin()
                .handle_input(info, || this.settings(), || this.start_ticker())
        });
        let mask = gst::PadProbeType::QUERY_DOWNSTREAM | gst::PadProbeType::PUSH;
        self.add_filter_probe(mask, &slot.sinkpad, |this, info| {
            info.query()
                .is_none_or(|query| this.bin().handle_input_query(query))
        });
        let result_mask = gst::PadProbeType::QUERY_DOWNSTREAM | gst::PadProbeType::PULL;
        self.add_filter_probe(result_mask, &slot.sinkpad, |this, info| {
            let (slot, query) = (&this.bin().slot, info.query_mut());
            match query.map(|query| query.view_mut()) {
                Some(gst::QueryViewMut::Caps(query)) => chroma::restrict_query_to_420(
                    query,
                    slot.sinkpad.upcast_ref(),
                    slot.srcpad.upcast_ref(),
                ),
                Some(gst::QueryViewMut::Allocation(query)) => frame_repeater::reserve_buffer(query),
                _ => {}
            }
            true
        });
        if slot.ends_with_encoder() {
            self.add_output_probe(&slot.srcpad);
        }
        for pad in [&slot.sinkpad, &slot.srcpad] {
            (self.obj().add_pad(pad)).expect("pad names are unique");
        }
    }

    fn start_ticker(&self) -> std::io::Result<Ticker> {
        let bin = self.obj().upcast_ref::<gst::Object>().downgrade();
        Ticker::start(move || {
            if let Some(bin) = bin.upgrade() {
                let repeat = |this: &Self| this.bin().repeat_frame_if_idle(&this.settings());
                Self::catch_panic_pad_function(Some(&bin), || (), repeat);
            }
        })
    }

    /// `pad` is the first pad downstream of the encoder.
    fn add_output_probe(&self, pad: &impl IsA<gst::Pad>) {
        self.add_data_probe(pad, |this, info| this.bin().handle_output(info));
    }

    /// Drops the buffers and events for which `filter` returns false.
    fn add_data_probe(
        &self,
        pad: &impl IsA<gst::Pad>,
        filter: fn(&Self, &mut gst::PadProbeInfo) -> bool,
    ) {
        let mask = gst::PadProbeType::DATA_BOTH | gst::PadProbeType::EVENT_FLUSH;
        self.add_filter_probe(mask, pad, filter);
    }

    fn add_filter_probe(
        &self,
        mask: gst::PadProbeType,
        pad: &impl IsA<gst::Pad>,
        filter: fn(&Self, &mut gst::PadProbeInfo) -> bool,
    ) {
        let bin = self.obj().upcast_ref::<gst::Object>().downgrade();
        pad.add_probe(mask, move |_, info| {
            let Some(bin) = bin.upgrade() else {
                return gst::PadProbeReturn::Ok;
            };
            let on_panic = || gst::PadProbeReturn::Drop;
            Self::catch_panic_pad_function(Some(&bin), on_panic, |this| {
                if filter(this, info) {
                    return gst::PadProbeReturn::Ok;
                }
                // A query is owned by its sender, and is returned unchanged.
                if info.query().is_none() {
                    (info.data, info.flow_res) = (None, Ok(gst::FlowSuccess::Ok));
                }
                gst::PadProbeReturn::Handled
            })
        });
    }

    /// Sets a derived property or one of [`EncoderSlot::properties`].
    fn set_bin_property(&self, value: &glib::Value, spec: &glib::ParamSpec) {
        match find_derived_property_id::<Self>(spec) {
            Some(id) => self.derived_set_property(id, value, spec),
            None => (self.bin().slot).set_property(self.obj().upcast_ref(), spec.name(), value),
        }
    }

    /// Reads a derived property, one of [`EncoderSlot::properties`], or `stats`.
    fn bin_property(&self, spec: &glib::ParamSpec) -> glib::Value {
        match (find_derived_property_id::<Self>(spec), spec.name()) {
            (Some(id), _) => self.derived_property(id, spec),
            (None, "stats") => self.bin().stats().to_value(),
            (None, name) => self.bin().slot.property(self.obj().upcast_ref(), name),
        }
    }

    fn change_bin_state(
        &self,
        transition: gst::StateChange,
    ) -> Result<gst::StateChangeSuccess, gst::StateChangeError> {
        let (bin, is_starting) = (self.bin(), transition == gst::StateChange::ReadyToPaused);
        if is_starting || transition == gst::StateChange::NullToReady {
            let child = bin.slot.ensure_child(self.obj().upcast_ref())?;
            match is_starting.then(|| self.create_policy(&child)) {
                Some(Ok((policy, driver))) => bin.start(policy, driver),
                Some(Err(error)) => {
                    self.post_error_message(error);
                    bin.stop();
                    return Err(gst::StateChangeError);
                }
                None => {}
            }
        }
        let result = self.parent_change_state(transition);
        if transition == gst::StateChange::PausedToReady || (is_starting && result.is_err()) {
            bin.stop();
        }
        result
    }
}

fn find_derived_property_id<T: DerivedObjectProperties>(spec: &glib::ParamSpec) -> Option<usize> {
    let index =
        (T::derived_properties().iter()).position(|derived| derived.name() == spec.name())?;
    Some(index + 1)
}
