//! Keeps the properties of a sink pad that is released before it was ever linked.
//!
//! `gst-launch-1.0` requests a named pad for each attempt to link a demuxer to it, and releases it
//! when the attempt fails. It sets the pad's properties on the first of these pads only.

use std::collections::{HashMap, HashSet};
use std::sync::{Arc, Mutex};

use gst::glib;
use gst::prelude::*;

const PROPERTY_NAMES: [&str; 6] = ["xpos", "ypos", "width", "height", "priority", "label"];

#[derive(Default)]
pub(super) struct UnlinkedPads {
    /// The names of the current pads that have never been linked.
    names: Arc<Mutex<HashSet<glib::GString>>>,
    /// The values of `PROPERTY_NAMES`, by the name of the released pad.
    saved_values: Mutex<HashMap<glib::GString, [glib::SendValue; 6]>>,
}

impl UnlinkedPads {
    /// Tracks a new pad, and gives it the properties that were saved under its name.
    pub fn restore_properties(&self, pad: &gst::Pad) {
        self.names.lock().unwrap().insert(pad.name());
        let names = self.names.clone();
        pad.connect_linked(move |pad, _| _ = names.lock().unwrap().remove(&pad.name()));
        let values = self.saved_values.lock().unwrap().remove(&pad.name());
        for (name, value) in PROPERTY_NAMES.iter().zip(values.iter().flatten()) {
            pad.set_property_from_value(name, value);
        }
    }

    /// Saves the properties of a pad that is being released, unless it has been linked.
    pub fn save_properties(&self, pad: &gst::Pad) {
        if !self.names.lock().unwrap().remove(&pad.name()) {
            return;
        }
        let values = PROPERTY_NAMES.map(|name| match name {
            "label" => pad.property::<Option<String>>(name).to_send_value(),
            "priority" => pad.property::<f64>(name).to_send_value(),
            _ => pad.property::<i32>(name).to_send_value(),
        });
        (self.saved_values.lock().unwrap()).insert(pad.name(), values);
    }
}
