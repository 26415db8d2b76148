//! Copies a buffer's metadata without copying its pixels.

use gst::meta::MetaTransformCopy;

/// Returns a writable buffer that shares the memory of `frame`. `Buffer::copy` would copy memory
/// flagged `NO_SHARE`, such as a camera's.
pub(super) fn copy_shallow(frame: &gst::Buffer) -> gst::Buffer {
    let mut buffer = gst::Buffer::new();
    let writable = buffer.make_mut();
    (frame.iter_memories_owned()).for_each(|memory| writable.append_memory(memory));
    let copy_flags = gst::BufferCopyFlags::FLAGS | gst::BufferCopyFlags::TIMESTAMPS;
    (frame.copy_into(writable, copy_flags, ..)).expect("copying flags and timestamps cannot fail");
    for meta in frame.iter_meta::<gst::Meta>() {
        // As in `Buffer::copy`, a meta that cannot be transformed is omitted.
        let _ = meta.transform(writable, &MetaTransformCopy::new(..));
    }
    // Keeps `frame` out of its pool while the copy exists.
    gst::ParentBufferMeta::add(writable, frame);
    buffer
}
