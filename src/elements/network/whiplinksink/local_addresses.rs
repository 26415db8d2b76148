//! The local addresses on which ICE gathers candidates.

use std::net::IpAddr;
use std::time::Duration;

/// Timeout for ICE with only loopback candidates, if the server also has other candidates.
const LOOPBACK_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Clone, Copy)]
pub(super) enum LocalAddresses {
    /// The choice of libnice, which excludes loopback.
    Automatic,
    /// The first choice for a loopback endpoint, so that a local session opens no external port.
    Loopback(IpAddr),
    /// For a loopback endpoint that is forwarded, such as to a container or through a tunnel.
    All,
}

impl LocalAddresses {
    /// An empty list leaves the choice to libnice.
    pub fn list_addresses(self) -> std::io::Result<Vec<IpAddr>> {
        Ok(match self {
            Self::Automatic => Vec::new(),
            Self::Loopback(address) => vec![address],
            Self::All => (if_addrs::get_if_addrs()?.iter())
                .filter(|interface| !interface.is_link_local())
                .map(if_addrs::Interface::ip)
                .collect(),
        })
    }

    /// The time after which to change to [`Self::All`], if `answer` has a candidate that these
    /// addresses cannot reach.
    pub fn compute_fallback_timeout(self, answer: &gst_sdp::SDPMessage) -> Option<Duration> {
        let Self::Loopback(local) = self else {
            return None;
        };
        let (reachable, unreachable): (Vec<_>, Vec<_>) = (answer.medias())
            .flat_map(|media| media.attributes())
            .filter(|attribute| attribute.key() == "candidate")
            // The fifth field is the connection address (RFC 8839, section 5.1).
            .filter_map(|attribute| attribute.value()?.split_whitespace().nth(4))
            .partition(|address| {
                (address.parse::<IpAddr>())
                    .is_ok_and(|remote| remote.is_loopback() && remote.is_ipv4() == local.is_ipv4())
            });
        (!unreachable.is_empty()).then_some(match reachable.is_empty() {
            true => Duration::ZERO,
            false => LOOPBACK_TIMEOUT,
        })
    }
}
