//! Reads the kernel's TCP connection table, since stock sinks do not expose their sockets.

/// Returns the unacknowledged bytes that this process has written to `host`:`port`. A host name
/// matches every connection to `port`; of several matches, the longest queue is returned.
#[cfg(target_os = "linux")]
pub(super) fn read_unacknowledged_bytes(host: &str, port: u16) -> Option<usize> {
    use procfs::net::{TcpNetEntry, TcpState};
    use procfs::process::{FDTarget, Process};

    let address = host.parse::<std::net::IpAddr>().ok();
    let process = Process::myself().ok()?;
    let get_socket_inode = |file: procfs::process::FDInfo| match file.target {
        FDTarget::Socket(inode) => Some(inode),
        _ => None,
    };
    let own_inodes: Vec<_> = process
        .fd()
        .ok()?
        .flatten()
        .filter_map(get_socket_inode)
        .collect();
    let is_match = |entry: &TcpNetEntry| {
        entry.state == TcpState::Established
            && own_inodes.contains(&entry.inode)
            && entry.remote_address.port() == port
            && address.is_none_or(|address| entry.remote_address.ip() == address)
    };
    [Process::tcp, Process::tcp6].iter().find_map(|read_table| {
        let entries = read_table(&process).ok()?.into_iter().filter(is_match);
        entries.map(|entry| entry.tx_queue as usize).max()
    })
}

#[cfg(not(target_os = "linux"))]
pub(super) fn read_unacknowledged_bytes(_host: &str, _port: u16) -> Option<usize> {
    None
}
