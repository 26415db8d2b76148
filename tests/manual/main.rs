//! Checks the manual: its pipelines and examples run, and its reference matches the elements.
#![cfg(feature = "gst")]

mod examples;
mod pages;
mod pipelines;
mod reference;
mod released;

use std::path::{Path, PathBuf};

fn resolve_project_path(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

fn list_pages() -> impl Iterator<Item = PathBuf> {
    let paths = resolve_project_path("docs").read_dir().unwrap();
    (paths.map(|entry| entry.unwrap().path()))
        .filter(|path| path.extension().is_some_and(|extension| extension == "md"))
}
