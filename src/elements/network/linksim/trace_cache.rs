//! Caches a large trace, so that concurrent `linksim` elements parse and store it once.

use std::path::PathBuf;
use std::sync::{Arc, Mutex, Weak};
use std::time::SystemTime;

use ratecontrol_netsim::channel::trace::{self, Trace, TraceError};

/// Smaller files are not cached: they parse quickly, and can be rewritten within the resolution of
/// the modification time.
const MIN_CACHED_BYTES: u64 = 1 << 20;

#[derive(PartialEq)]
struct CacheKey {
    path: PathBuf,
    column: Option<String>,
    file_size: u64,
    modified: SystemTime,
}

impl CacheKey {
    fn from_file(path: &str, column: Option<&str>) -> Option<Self> {
        let path = std::fs::canonicalize(path).ok()?;
        let metadata = path.metadata().ok()?;
        Some(Self {
            path,
            column: column.map(String::from),
            file_size: metadata.len(),
            modified: metadata.modified().ok()?,
        })
    }
}

pub(super) fn read_cached(path: &str, column: Option<&str>) -> Result<Arc<Trace>, TraceError> {
    static CACHE: Mutex<Option<(CacheKey, Weak<Trace>)>> = Mutex::new(None);
    let read = || trace::read(path.as_ref(), column).map(Arc::new);
    let Some(key) =
        CacheKey::from_file(path, column).filter(|key| key.file_size >= MIN_CACHED_BYTES)
    else {
        return read();
    };
    let mut cache = CACHE.lock().unwrap();
    let entry = cache.as_ref().filter(|(cached_key, _)| *cached_key == key);
    let trace = (entry.and_then(|(_, trace)| trace.upgrade())).map_or_else(read, Ok)?;
    *cache = Some((key, Arc::downgrade(&trace)));
    Ok(trace)
}
