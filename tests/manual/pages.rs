//! Checks that the manual's links resolve, and that the messages it quotes exist in the source.

use std::path::Path;

use crate::{list_pages, resolve_project_path};

fn read_text(path: &Path) -> String {
    std::fs::read_to_string(path).unwrap()
}

fn format_anchor(heading: &str) -> String {
    let title = heading.trim_start_matches('#').trim().to_lowercase();
    let is_allowed = |character: &char| character.is_alphanumeric() || "-_ ".contains(*character);
    String::from_iter(title.chars().filter(is_allowed)).replace(' ', "-")
}

#[test]
fn every_link_resolves_to_a_file_and_heading() {
    for page in list_pages().chain([resolve_project_path("README.md")]) {
        for rest in read_text(&page).split("](").skip(1) {
            let link = rest.split_once(')').unwrap().0;
            let (file, heading) = link.split_once('#').unwrap_or((link, ""));
            let target = match file {
                "" => page.clone(),
                _ if file.starts_with("https:") => continue,
                _ => page.with_file_name(file),
            };
            let is_heading = |line: &str| line.starts_with('#') && format_anchor(line) == heading;
            assert!(
                target.exists()
                    && (heading.is_empty() || read_text(&target).lines().any(is_heading)),
                "{}: {link}",
                page.display()
            );
        }
    }
}

/// Concatenates all files under `path`, joining string literals that continue on the next line.
fn read_sources(path: &Path) -> String {
    match path.read_dir() {
        Ok(entries) => entries
            .map(|entry| read_sources(&entry.unwrap().path()))
            .collect(),
        Err(_) => read_text(path).split("\\\n").map(str::trim_start).collect(),
    }
}

#[test]
fn troubleshooting_messages_exist_in_source() {
    const GSTREAMER_MESSAGES: [&str; 2] = ["no element \"adaptiveq\"", "could not link"];
    let page = read_text(&resolve_project_path("docs/troubleshooting.md"));
    let source = ["src/elements", "crates/netsim/src/channel"]
        .map(|directory| read_sources(&resolve_project_path(directory)))
        .concat();
    let cells = page.lines().filter_map(|row| row.split('|').nth(1));
    let messages = Vec::from_iter(cells.flat_map(|cell| cell.split('`').skip(1).step_by(2)));
    assert!(!messages.is_empty());
    for message in messages {
        assert!(
            source.contains(message) || GSTREAMER_MESSAGES.contains(&message),
            "{message}"
        );
    }
}
