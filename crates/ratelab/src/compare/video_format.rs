//! The file formats of `--side-by-side`.

use std::path::Path;

use anyhow::{Context, Result, bail};

/// Returns the gst-launch fragment for the extension of `path`, with visually lossless settings.
pub fn select_encoder_and_muxer(path: &Path) -> Result<&'static str> {
    let extension = path.extension().unwrap_or_default().to_ascii_lowercase();
    let elements = match extension.to_str() {
        Some("mp4") => "x264enc pass=quant quantizer=10 speed-preset=veryfast ! mp4mux",
        Some("mkv") => "x264enc pass=quant quantizer=10 speed-preset=veryfast ! matroskamux",
        Some("webm") => {
            "vp8enc deadline=1 max-quantizer=4 min-quantizer=0 target-bitrate=100000000 ! webmmux"
        }
        Some("y4m") => "y4menc",
        _ => bail!(
            "--side-by-side {}: expected the extension .mp4, .mkv, .webm or .y4m",
            path.display()
        ),
    };
    gst::parse::launch_full(elements, None, gst::ParseFlags::FATAL_ERRORS)
        .with_context(|| format!("cannot write {}", path.display()))?;
    Ok(elements)
}
