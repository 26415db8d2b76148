//! Validates the STUN and TURN URLs. `webrtcbin` only logs an invalid one, including its password.

use url::Url;

#[derive(Debug, thiserror::Error)]
pub(super) enum IceServerError {
    #[error("Write stun-server as stun://HOST:PORT.")]
    InvalidStunUrl,
    #[error(
        "Write turn-server as turn://USER:PASSWORD@HOST:PORT, or with turns. Percent-encode \
         the user and the password (/ is %2F). Only ?transport=udp or tcp may follow."
    )]
    InvalidTurnUrl,
}

#[derive(Clone, Default)]
pub(super) struct IceServers {
    pub stun: Option<String>,
    pub turn: Option<String>,
}

impl IceServers {
    pub fn validate(&self) -> Result<(), IceServerError> {
        if !self.stun.as_deref().is_none_or(is_stun) {
            Err(IceServerError::InvalidStunUrl)
        } else if !self.turn.as_deref().is_none_or(is_turn) {
            Err(IceServerError::InvalidTurnUrl)
        } else {
            Ok(())
        }
    }
}

fn parse_server_url(text: &str, schemes: &[&str]) -> Option<Url> {
    // `Url` would percent-encode a second `@`, but `webrtcbin` receives `text` unchanged.
    (Url::parse(text)
        .ok()
        .filter(|_| text.matches('@').count() <= 1))
    .filter(|url| schemes.contains(&url.scheme()) && url.has_host())
}

fn is_stun(text: &str) -> bool {
    parse_server_url(text, &["stun"]).is_some()
}

fn is_turn(text: &str) -> bool {
    parse_server_url(text, &["turn", "turns"]).is_some_and(|url| {
        url.password().is_some()
            && matches!(url.query(), None | Some("transport=udp" | "transport=tcp"))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn accepts_only_urls_that_webrtcbin_parses() {
        assert!(is_stun("stun://a.test:3478") && is_stun("stun://[::1]"));
        assert!(!is_stun("stun:a.test:3478") && !is_stun("a.test") && !is_stun("stun://a.test:x"));
        for valid_url in [
            "turn://u:p@a.test",
            "turns://1%3Au:p%2F+=@a.test:443?transport=tcp",
        ] {
            assert!(is_turn(valid_url), "{valid_url}");
        }
        for invalid_url in [
            "turn:u:p@a.test",
            "turn://a.test:3478",
            "turn://u@a.test",
            "turn://u:p/q@a.test",
            "turn://u:12/q@a.test",
            "turn://u:p@q@a.test:3478",
            "turn://u:p@a.test?transport=tls",
        ] {
            assert!(!is_turn(invalid_url), "{invalid_url}");
        }
    }
}
