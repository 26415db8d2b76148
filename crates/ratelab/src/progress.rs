//! The progress bar, drawn only on a terminal.

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

pub fn create_bar(task: &str, steps: usize) -> ProgressBar {
    let style = ProgressStyle::with_template("{msg} {wide_bar} {percent:>3}%, {eta} left");
    ProgressBar::new(steps as u64)
        .with_style(style.expect("the template is well formed"))
        .with_message(task.to_owned())
        .with_finish(ProgressFinish::AndClear)
}
