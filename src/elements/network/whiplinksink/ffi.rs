//! The argument and return values of `webrtcbin`'s signals, without linking libgstwebrtc: that is
//! part of gst-plugins-bad, and the plugin must load where that is not installed.
#![allow(unsafe_code)]

use std::ffi::c_int;

use gst::glib;
use gst::glib::gobject_ffi::{g_object_force_floating, g_value_get_boxed, g_value_set_boxed};
use gst::glib::translate::{ToGlibPtr, ToGlibPtrMut};
use gst::prelude::*;

const TYPE_NAME: &str = "GstWebRTCSessionDescription";
/// `GST_WEBRTC_SDP_TYPE_ANSWER`.
const SDP_TYPE_ANSWER: c_int = 3;

/// The public structure of `gst/webrtc/rtcsessiondescription.h`.
#[repr(C)]
struct SessionDescription {
    kind: c_int,
    sdp: *const gst_sdp::ffi::GstSDPMessage,
}

/// The SDP in `value`, if that holds a description.
pub(super) fn extract_sdp_text(value: &glib::Value) -> Option<String> {
    if value.type_().name() != TYPE_NAME {
        return None;
    }
    // SAFETY: the type was checked, and `value` owns the structure and its message meanwhile.
    let sdp = unsafe {
        let description = g_value_get_boxed(value.to_glib_none().0)
            .cast::<SessionDescription>()
            .as_ref()?;
        description.sdp.cast::<gst_sdp::SDPMessageRef>().as_ref()?
    };
    sdp.as_text().ok()
}

/// Wraps `sdp` as an answer. Returns `None` until a `webrtcbin` has registered the boxed type.
pub(super) fn create_answer_value(sdp: &gst_sdp::SDPMessage) -> Option<glib::Value> {
    let mut value = glib::Value::from_type(glib::Type::from_name(TYPE_NAME)?);
    let description = SessionDescription {
        kind: SDP_TYPE_ANSWER,
        sdp: sdp.to_glib_none().0,
    };
    // SAFETY: the value has that type, and takes a deep copy.
    unsafe { g_value_set_boxed(value.to_glib_none_mut().0, (&raw const description).cast()) };
    Some(value)
}

/// The reply to `request-aux-sender`. `webrtcbin` 1.22 expects a floating reference, and leaks any other.
pub(super) fn create_aux_sender_value(element: &gst::Element) -> glib::Value {
    let value = element.to_value();
    // SAFETY: `webrtcbin` sinks the same reference that the signal returns to it.
    unsafe { g_object_force_floating(element.as_ptr().cast()) };
    value
}
