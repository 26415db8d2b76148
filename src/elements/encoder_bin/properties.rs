//! Temporary overrides of an element's properties.
//!
//! A name such as `extra-controls.video_bitrate` denotes an integer field of a structure-valued
//! property. The structure's other fields are preserved.

use std::ops::RangeInclusive;
use std::sync::Mutex;

use gst::glib;
use gst::prelude::*;

/// The name of a structure created for an unset property. V4L2 elements ignore it.
const STRUCTURE_NAME: &str = "controls";

#[derive(Debug)]
enum OriginalValue {
    Serialized(glib::GString),
    Field(Option<glib::SendValue>),
}

/// Restores the original values on drop, so that the next start does not mistake overrides for user
/// settings.
#[derive(Debug)]
pub(super) struct PropertyOverrides {
    element: gst::Element,
    originals: Mutex<Vec<(String, OriginalValue)>>,
}

impl PropertyOverrides {
    pub fn new(element: gst::Element) -> Self {
        Self {
            element,
            originals: Mutex::default(),
        }
    }

    pub fn element(&self) -> &gst::Element {
        &self.element
    }

    /// The range of a numeric read-write property, or `None` for any other `name`.
    pub fn range(&self, name: &str) -> Option<RangeInclusive<f64>> {
        if self.resolve_field(name).is_some() {
            return Some(i32::MIN.into()..=i32::MAX.into());
        }
        let spec = self.find_writable(name)?;
        macro_rules! range_as {
            ($($kind:ident),*) => {
                None$(.or_else(|| {
                    let spec = spec.downcast_ref::<glib::$kind>()?;
                    Some(spec.minimum() as f64..=spec.maximum() as f64)
                }))*
            };
        }
        range_as!(
            ParamSpecUInt,
            ParamSpecInt,
            ParamSpecUInt64,
            ParamSpecInt64,
            ParamSpecULong,
            ParamSpecLong,
            ParamSpecFloat,
            ParamSpecDouble
        )
    }

    pub fn number(&self, name: &str) -> Option<f64> {
        self.range(name)?;
        let number = match self.resolve_field(name) {
            Some((fields, _, field)) => fields.value(field).ok()?.transform::<f64>(),
            None => self.element.property_value(name).transform::<f64>(),
        };
        number.ok()?.get().ok()
    }

    /// Sets a numeric property to `number`, rounded and clamped to its range, unless it has that
    /// value.
    pub fn set_number(&self, name: &str, number: f64) {
        let Some(range) = self.range(name) else {
            return;
        };
        let number = number.round().clamp(*range.start(), *range.end());
        if self.number(name) == Some(number) {
            return;
        }
        self.save_original(name);
        if self.resolve_field(name).is_some() {
            self.set_field(name, Some((number as i32).to_send_value()));
        } else if let Some(spec) = self.find_writable(name)
            && let Ok(value) = number.to_value().transform_with_type(spec.value_type())
        {
            self.element.set_property_from_value(name, &value);
        }
    }

    /// Sets `name` from `text` if it has its default value, and returns whether it did. Other
    /// versions of an encoder may lack the property or the value.
    pub fn set_if_default(&self, name: &str, text: &str) -> bool {
        if !self.is_default(name) {
            return false;
        }
        if let (Some(_), Ok(number)) = (self.range(name), text.parse()) {
            self.set_number(name, number);
            return true;
        }
        let value = (self.find_writable(name))
            .and_then(|spec| glib::Value::deserialize_with_pspec(text, &spec).ok());
        let Some(value) = value else {
            return false;
        };
        self.save_original(name);
        self.element.set_property_from_value(name, &value);
        true
    }

    /// The value of a string property; empty if it is unset or missing.
    pub fn string(&self, name: &str) -> String {
        (self.find_writable(name))
            .and_then(|_| self.element.property_value(name).get().ok())
            .unwrap_or_default()
    }

    /// Puts `options` before the user's in the colon-separated list `name`, where the later of two
    /// values for one key applies.
    pub fn prepend_options(&self, name: &str, options: &str) {
        if self.find_writable(name).is_some() {
            let merged = format!("{options}:{}", self.string(name).trim_matches(':'));
            self.save_original(name);
            self.element
                .set_property(name, merged.trim_end_matches(':'));
        }
    }

    /// Sets a V4L2 button field and removes it again, since each later change of the structure
    /// would trigger it.
    pub fn trigger_button(&self, name: &str) {
        self.set_field(name, Some(1.to_send_value()));
        self.set_field(name, None);
    }

    /// Compares with a new instance, because some elements (`vp9enc`) start with values other than
    /// their declared defaults.
    pub fn is_default(&self, name: &str) -> bool {
        if let Some((fields, _, field)) = self.resolve_field(name) {
            return !fields.has_field(field);
        }
        let new_instance =
            (self.element.factory()).and_then(|factory| factory.create().build().ok());
        new_instance
            .filter(|new_instance| new_instance.has_property(name))
            .is_some_and(|new_instance| {
                (self.element.property_value(name)).compare(&new_instance.property_value(name))
                    == Some(std::cmp::Ordering::Equal)
            })
    }

    /// Saves the value to restore. Some encoders modify their own properties, so call this before
    /// the start for each property that will be set later.
    pub fn save_original(&self, name: &str) {
        if (self.originals.lock().unwrap().iter()).any(|(saved_name, _)| saved_name == name) {
            return;
        }
        let original = match self.resolve_field(name) {
            Some((fields, _, field)) => {
                Some(OriginalValue::Field(fields.value(field).ok().cloned()))
            }
            None => (self.find_writable(name))
                .and_then(|_| self.element.property_value(name).serialize().ok())
                .map(OriginalValue::Serialized),
        };
        (self.originals.lock().unwrap()).extend(original.map(|original| (name.into(), original)));
    }

    fn find_writable(&self, name: &str) -> Option<glib::ParamSpec> {
        self.element.find_property(name).filter(|spec| {
            spec.flags().contains(glib::ParamFlags::READWRITE)
                && !spec.flags().contains(glib::ParamFlags::CONSTRUCT_ONLY)
        })
    }

    /// Resolves `property.field` to the structure, the property name and the field name.
    fn resolve_field<'a>(&self, name: &'a str) -> Option<(gst::Structure, &'a str, &'a str)> {
        let (property, field) = name.split_once('.')?;
        self.find_writable(property).filter(|_| !field.is_empty())?;
        let fields: Option<gst::Structure> = self.element.property_value(property).get().ok()?;
        let fields = fields.unwrap_or_else(|| gst::Structure::new_empty(STRUCTURE_NAME));
        Some((fields, property, field))
    }

    /// An empty structure is kept, because an open V4L2 element does not accept NULL.
    fn set_field(&self, name: &str, value: Option<glib::SendValue>) {
        if let Some((mut fields, property, field)) = self.resolve_field(name) {
            match value {
                Some(value) => fields.set_value(field, value),
                None => fields.remove_field(field),
            }
            self.element.set_property(property, fields);
        }
    }
}

impl Drop for PropertyOverrides {
    fn drop(&mut self) {
        let originals = std::mem::take(self.originals.get_mut().unwrap());
        for (name, original) in originals.into_iter().rev() {
            match original {
                OriginalValue::Serialized(text) => self.element.set_property_from_str(&name, &text),
                OriginalValue::Field(value) => self.set_field(&name, value),
            }
        }
    }
}
