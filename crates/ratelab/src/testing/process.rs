//! Memory and CPU usage of this process, from Linux's `/proc/self`.

use std::time::Duration;

fn read_status_bytes(field: &str) -> u64 {
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    let line = status
        .lines()
        .find_map(|line| line.strip_prefix(field))
        .unwrap();
    1024 * line
        .trim_matches(|c: char| !c.is_ascii_digit())
        .parse::<u64>()
        .unwrap()
}

/// Returns the resident set size in bytes, excluding file mappings such as executables and
/// libraries.
pub fn read_anonymous_rss() -> u64 {
    read_status_bytes("RssAnon")
}

pub fn read_peak_rss() -> u64 {
    read_status_bytes("VmHWM")
}

/// Returns the user plus system CPU time of all threads.
pub fn read_cpu_time() -> Duration {
    const TICK: Duration = Duration::from_millis(10);
    let stat = std::fs::read_to_string("/proc/self/stat").unwrap();
    let after_name = stat.rsplit_once(") ").unwrap().1;
    let ticks = after_name.split(' ').skip(11).take(2);
    TICK * ticks
        .map(|field| field.parse::<u32>().unwrap())
        .sum::<u32>()
}
