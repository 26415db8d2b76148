//! Builders for pad templates and properties that many elements share.

use gst::glib;
use gst::prelude::*;

/// Returns a template with `PadPresence::Always`.
pub(crate) fn pad_template(
    name: &str,
    direction: gst::PadDirection,
    caps: &gst::Caps,
) -> gst::PadTemplate {
    gst::PadTemplate::new(name, direction, gst::PadPresence::Always, caps)
        .expect("the template name has no format specifier")
}

pub(crate) fn pad_templates(sink: &gst::Caps, src: &gst::Caps) -> Vec<gst::PadTemplate> {
    vec![
        pad_template("sink", gst::PadDirection::Sink, sink),
        pad_template("src", gst::PadDirection::Src, src),
    ]
}

pub(crate) fn build_stats_property(blurb: &str) -> glib::ParamSpec {
    glib::ParamSpecBoxed::builder::<gst::Structure>("stats")
        .nick("Statistics")
        .blurb(blurb)
        .read_only()
        .build()
}

/// Returns the placeholder that the getter of a secret property reports.
pub(crate) fn mask_secret(secret: &Option<String>) -> Option<String> {
    secret.as_ref().map(|_| "********".into())
}

fn find_property_spec<Owner: ObjectType>(name: &str) -> glib::ParamSpec {
    let class = glib::Class::<glib::Object>::from_type(Owner::static_type());
    (class.and_then(|class| class.find_property(name))).expect("the child has the property")
}

fn copy_description<'a, Builder: ParamSpecBuilderExt<'a>>(
    builder: Builder,
    spec: &'a glib::ParamSpec,
) -> Builder {
    let blurb = spec.blurb().unwrap_or_default();
    builder.nick(spec.nick()).blurb(blurb).flags(spec.flags())
}

/// Returns a copy of the numeric property `name` of `Child`, for an object that forwards it. A
/// `ParamSpec` can have only one owner.
pub(crate) fn forwarded_number<Child: ObjectType>(name: &str) -> glib::ParamSpec {
    let spec = find_property_spec::<Child>(name);
    macro_rules! copy_as {
        ($($kind:ty),*) => {$(
            if let Some(number) = spec.downcast_ref::<$kind>() {
                let builder = copy_description(<$kind>::builder(name), &spec);
                let ranged = builder.minimum(number.minimum()).maximum(number.maximum());
                return ranged.default_value(number.default_value()).build();
            }
        )*};
    }
    copy_as!(
        glib::ParamSpecInt,
        glib::ParamSpecUInt,
        glib::ParamSpecDouble
    );
    unreachable!("property {name} is not an int, uint or double")
}

/// Like [`forwarded_number`], for a property of type `Enum`.
pub(crate) fn forwarded_enum<Child: ObjectType, Enum>(name: &str) -> glib::ParamSpec
where
    Enum: StaticType
        + Default
        + glib::translate::FromGlib<i32>
        + glib::translate::IntoGlib<GlibType = i32>,
{
    let spec = find_property_spec::<Child>(name);
    copy_description(glib::ParamSpecEnum::builder::<Enum>(name), &spec).build()
}

/// Like [`forwarded_number`], for a string property without a default.
pub(crate) fn forwarded_string<Child: ObjectType>(name: &str) -> glib::ParamSpec {
    copy_description(
        glib::ParamSpecString::builder(name),
        &find_property_spec::<Child>(name),
    )
    .build()
}
