//! Parses an entry of the `paths` property: `LOCAL`, `HOST:PORT` or `LOCAL@HOST:PORT`.

use std::net::IpAddr;

/// `IFNAMSIZ` on Linux, less the terminating NUL.
const MAX_INTERFACE_NAME_LENGTH: usize = 15;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum LocalBinding {
    Any,
    Address(IpAddr),
    Interface(String),
}

/// Returns the local binding, and the remote host and port if `entry` has them; `None` if it is
/// malformed.
pub fn parse(entry: &str) -> Option<(LocalBinding, Option<(&str, u16)>)> {
    match (entry.split_once('@'), parse_local(entry)) {
        (Some((local, remote)), _) => Some((parse_local(local)?, Some(parse_remote(remote)?))),
        (None, Some(local)) => Some((local, None)),
        (None, None) => Some((LocalBinding::Any, Some(parse_remote(entry)?))),
    }
}

fn parse_local(text: &str) -> Option<LocalBinding> {
    let text = text.trim();
    let is_interface = text.len() <= MAX_INTERFACE_NAME_LENGTH
        && text.contains(|character: char| character.is_ascii_alphabetic())
        && text
            .bytes()
            .all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte));
    let address = text.trim_matches(['[', ']']).parse().ok();
    (address.map(LocalBinding::Address))
        .or(is_interface.then(|| LocalBinding::Interface(text.into())))
}

fn parse_remote(text: &str) -> Option<(&str, u16)> {
    let (host, port) = text.trim().rsplit_once(':')?;
    let is_host = !host.is_empty()
        && !host.contains([' ', '@', ';'])
        && (!host.contains(':') || host.starts_with('['));
    is_host.then_some((host, port.parse().ok().filter(|&port| port > 0)?))
}
