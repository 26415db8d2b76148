//! The paths of a sender in caller mode: a socket and a destination for each entry of `paths`.

use std::collections::BTreeMap;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use crate::elements::network::rtplink::destination::{Destination, DestinationError};
use crate::elements::network::rtplink::driver::Link;
use crate::elements::network::rtplink::logging::LogContext;
use crate::elements::network::rtplink::socket::{self, SendError, Socket};
use ratecontrol_proto::session::path_entry::{self, LocalBinding};
use ratecontrol_proto::session::sender::Sender;
use ratecontrol_proto::session::tunnel::Security;
use ratecontrol_proto::session::{MAX_PATHS, Route};

/// Retry interval for a path whose interface or local address is unavailable.
const REOPEN_INTERVAL: Duration = Duration::from_millis(500);
/// A send error is reported again after this long without one.
const ERROR_REPORT_INTERVAL: Duration = Duration::from_secs(2);

/// A runtime error of a path.
#[derive(Debug)]
pub(super) enum PathError {
    Destination(DestinationError),
    Send { path: String, error: SendError },
}

pub(super) struct CallerPath {
    /// The entry of the `paths` property, verbatim.
    name: String,
    local: LocalBinding,
    destination: Destination,
    local_port: u16,
    next_reopen: Duration,
    last_error: Option<Duration>,
}

impl CallerPath {
    /// An entry without a remote address uses `default_remote`, as does an empty `list`.
    pub fn parse_list(
        list: &str,
        default_remote: (&str, u16),
        security: &Security,
        log: &LogContext,
    ) -> Result<Vec<Self>, gst::ErrorMessage> {
        let settings_error =
            |text: String| gst::error_msg!(gst::LibraryError::Settings, ("{text}"));
        let entries: Vec<_> = (list.split(',').map(str::trim))
            .filter(|entry| !entry.is_empty())
            .collect();
        if entries.is_empty() {
            let name = format!("{}:{}", default_remote.0, default_remote.1);
            return Ok(vec![Self::new(
                name,
                LocalBinding::Any,
                default_remote,
                security,
                log,
            )?]);
        } else if entries.len() > MAX_PATHS {
            let count = entries.len();
            return Err(settings_error(format!(
                "paths has {count} entries, but the maximum is {MAX_PATHS}."
            )));
        }
        let parse_entry = |entry: &str| {
            let (local, remote) = path_entry::parse(entry).ok_or_else(|| {
                settings_error(format!("The entry `{entry}` of paths is malformed. Write LOCAL, HOST:PORT or LOCAL@HOST:PORT, where LOCAL is an interface or an address."))
            })?;
            Self::new(
                entry.into(),
                local,
                remote.unwrap_or(default_remote),
                security,
                log,
            )
            .map_err(|error| {
                settings_error(format!("Cannot use the entry `{entry}` of paths. {error}"))
            })
        };
        entries.into_iter().map(parse_entry).collect()
    }

    fn new(
        name: String,
        local: LocalBinding,
        remote: (&str, u16),
        security: &Security,
        log: &LogContext,
    ) -> Result<Self, DestinationError> {
        let local_ip = match local {
            LocalBinding::Address(ip) => Some(ip),
            LocalBinding::Any | LocalBinding::Interface(_) => None,
        };
        Ok(Self {
            name,
            destination: Destination::new(remote, local_ip, security.clone(), log)?,
            local,
            local_port: 0,
            next_reopen: Duration::ZERO,
            last_error: None,
        })
    }

    fn local_address(&self) -> SocketAddr {
        (self.destination.local_address(), self.local_port).into()
    }

    fn open_socket(&self, link: &mut Link<Sender>, index: usize) -> io::Result<()> {
        let interface = match &self.local {
            LocalBinding::Interface(name) => Some(name.as_str()),
            LocalBinding::Any | LocalBinding::Address(_) => None,
        };
        let socket = Socket::bind(self.local_address(), interface).inspect_err(|error| {
            gst::debug!(
                link.log.category,
                id = &link.log.name,
                "cannot open socket {index} for path {}: {error}",
                self.name
            );
        })?;
        link.set_socket(index, socket)
    }

    /// Reopens the socket if needed, and returns a send error unless it has been reported recently.
    fn maintain_socket(&mut self, link: &mut Link<Sender>, index: usize) -> Option<SendError> {
        let (now, mut error) = (link.now(), link.send_errors.remove(&index));
        // An interface that reappears may be a new device with the same name.
        let may_be_unavailable =
            matches!(error, Some(SendError::Io(_))) && self.local != LocalBinding::Any;
        if now >= self.next_reopen && (may_be_unavailable || !link.has_socket(index)) {
            self.next_reopen = now + REOPEN_INTERVAL;
            link.remove_socket(index);
            error = self
                .open_socket(link, index)
                .err()
                .map(SendError::Io)
                .or(error);
        }
        error.filter(|_| {
            (self.last_error.replace(now)).is_none_or(|last| now > last + ERROR_REPORT_INTERVAL)
        })
    }
}

#[derive(Default)]
pub(super) struct CallerPaths {
    by_socket_index: BTreeMap<usize, CallerPath>,
    next_socket_index: usize,
}

impl CallerPaths {
    /// Paths that stay in the list keep their sockets and estimates. One path gets `bind_port`.
    pub fn replace(
        &mut self,
        link: &mut Link<Sender>,
        list: Vec<CallerPath>,
        bind_port: u16,
    ) -> Result<(), gst::ErrorMessage> {
        let (mut old, mut added) = (std::mem::take(&mut self.by_socket_index), Vec::new());
        for path in list {
            match old
                .extract_if(.., |_, other| other.name == path.name)
                .next()
            {
                Some((index, existing)) => _ = self.by_socket_index.insert(index, existing),
                None => added.push(path),
            }
        }
        old.into_keys().for_each(|index| link.remove_socket(index));
        for mut path in added {
            if self
                .by_socket_index
                .values()
                .all(|other| other.local_port == 0)
            {
                path.local_port = bind_port;
            }
            // An interface or an address may appear later, so `maintain` opens its socket.
            if path.local == LocalBinding::Any {
                (path.open_socket(link, self.next_socket_index))
                    .map_err(|error| socket::describe_bind_error(path.local_address(), &error))?;
            }
            self.by_socket_index.insert(self.next_socket_index, path);
            self.next_socket_index += 1;
        }
        self.apply_routes(link);
        Ok(())
    }

    pub fn apply_routes(&self, link: &mut Link<Sender>) {
        let now = link.now();
        let routes = self.routes();
        gst::info!(link.log.category, id = &link.log.name, "routes: {routes:?}");
        link.tunnel.endpoint.set_routes(now, &routes);
    }

    fn routes(&self) -> Vec<Route> {
        (self.by_socket_index.iter())
            .filter_map(|(&index, path)| Some(Route::new(index, path.destination.address()?)))
            .collect()
    }

    pub fn has_peer(&self, predicate: impl Fn(IpAddr) -> bool) -> bool {
        self.routes().iter().any(|route| predicate(route.peer.ip()))
    }

    pub fn path_name(&self, socket_index: usize) -> Option<String> {
        Some(self.by_socket_index.get(&socket_index)?.name.clone())
    }

    /// Resolves names and reopens sockets as needed. See [`Destination::update`] for the flags.
    pub fn maintain(
        &mut self,
        link: &mut Link<Sender>,
        is_connected: bool,
        must_respond: bool,
    ) -> Vec<PathError> {
        let (mut errors, mut has_new_route) = (Vec::new(), false);
        for (&index, path) in &mut self.by_socket_index {
            let previous = path.destination.address();
            let result = (path.destination).update(link.now(), is_connected, must_respond);
            errors.extend(result.err().map(PathError::Destination));
            has_new_route |= path.destination.address() != previous;
            errors.extend(
                path.maintain_socket(link, index)
                    .map(|error| PathError::Send {
                        path: path.name.clone(),
                        error,
                    }),
            );
        }
        if has_new_route {
            self.apply_routes(link);
        }
        errors
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::elements::network::rtplink::logging::SINK_CAT;

    fn parse_paths(list: &str) -> Result<Vec<(LocalBinding, String)>, String> {
        gst::init().unwrap();
        let log = LogContext::new(*SINK_CAT, &gst::Bin::new());
        let paths =
            CallerPath::parse_list(list, ("127.0.0.9", 5004), &Security::LoopbackOnly, &log);
        let describe =
            |path: CallerPath| (path.local, path.destination.address().unwrap().to_string());
        Ok((paths
            .map_err(|error| error.to_string())?
            .into_iter()
            .map(describe))
        .collect())
    }

    #[test]
    fn parses_each_entry_syntax() {
        let expected = [
            (LocalBinding::Interface("wwan0".into()), "127.0.0.9:5004"),
            (
                LocalBinding::Address([127, 0, 0, 2].into()),
                "127.0.0.9:5004",
            ),
            (LocalBinding::Any, "[::1]:6000"),
            (LocalBinding::Interface("eth0.7".into()), "127.0.0.3:7000"),
        ];
        let list = "wwan0, 127.0.0.2 ,[::1]:6000,eth0.7@127.0.0.3:7000,";
        assert_eq!(
            parse_paths(list).unwrap(),
            expected.map(|(local, peer)| (local, peer.into()))
        );
    }

    #[test]
    fn error_quotes_invalid_entry() {
        for entry in [
            "a b",
            "eth0@",
            "@127.0.0.1:1",
            "127.0.0.1:0",
            "127.0.0.1:70000",
            "127.0.0",
            "eth0@127.0.0.1",
            "a;b",
            "::1@127.0.0.1:1",
        ] {
            let error = parse_paths(&format!("lo,{entry}")).unwrap_err();
            assert!(error.contains(&format!("`{entry}`")), "{error}");
        }
        assert!(
            parse_paths(&"lo,".repeat(9))
                .unwrap_err()
                .contains("the maximum is 8")
        );
    }
}
