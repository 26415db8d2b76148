//! Tables, charts and pages, for any experiment.

pub mod chart;
pub mod page;
pub mod table;

use std::path::Path;

use anyhow::{Context, Result, ensure};

/// Fails if `output` is not a usable file path or is one of `other_paths`. Call it before a long run.
pub fn check_output(output: &Path, other_paths: &[&Path]) -> Result<()> {
    let check = || {
        ensure!(!output.is_dir(), "the path is a directory");
        let resolved = resolve_path(output).context("the parent directory does not exist")?;
        let has_conflict = other_paths
            .iter()
            .any(|other| resolve_path(other).as_ref() == Some(&resolved));
        ensure!(!has_conflict, "this run also reads or writes that file");
        Ok(())
    };
    check().with_context(|| format!("cannot write {}", output.display()))
}

pub fn write_file(path: &Path, content: impl AsRef<[u8]>) -> Result<()> {
    std::fs::write(path, content).with_context(|| format!("cannot write {}", path.display()))
}

fn resolve_path(path: &Path) -> Option<std::path::PathBuf> {
    let absolute = std::path::absolute(path).ok()?;
    (absolute.canonicalize().ok()).or_else(|| {
        Some(
            absolute
                .parent()?
                .canonicalize()
                .ok()?
                .join(absolute.file_name()?),
        )
    })
}
