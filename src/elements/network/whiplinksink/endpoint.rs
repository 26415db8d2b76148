//! The endpoint's URL and token: which origins may receive the token, and how secrets are masked.

use std::net::{IpAddr, Ipv4Addr};

use ureq::http::HeaderValue;
use url::{Host, Position, Url};

use super::signalling::WhipError;

const MASK: &str = "********";
/// In bytes. Shorter URL components are ordinary words such as `live` and `whip`.
const MIN_SECRET_LENGTH: usize = 6;

#[derive(Clone)]
pub(super) struct Endpoint {
    url: Url,
    token: Option<String>,
}

/// The URL of one request, and the bearer token if that URL may receive it.
#[derive(Clone)]
pub(super) struct RequestTarget {
    pub url: Url,
    pub token: Option<String>,
}

impl Endpoint {
    /// `insecure` permits credentials over `http://` to a host that is not loopback.
    pub fn new(
        url: Option<&str>,
        token: Option<String>,
        insecure: bool,
    ) -> Result<Self, WhipError> {
        let url = url
            .and_then(parse_http_url)
            .ok_or(WhipError::InvalidEndpoint)?;
        let token = token.filter(|token| !token.is_empty());
        if (token.as_ref()).is_some_and(|token| HeaderValue::from_str(token).is_err()) {
            return Err(WhipError::InvalidToken);
        }
        let has_user_info = !url.username().is_empty() || url.password().is_some();
        let endpoint = Self { url, token };
        let is_protected =
            endpoint.url.scheme() == "https" || endpoint.loopback_address().is_some();
        match (&endpoint.token, has_user_info) {
            _ if is_protected || insecure => Ok(endpoint),
            (Some(_), _) => Err(WhipError::Cleartext("auth-token")),
            (None, true) => Err(WhipError::Cleartext("The user info in endpoint")),
            (None, false) => Ok(endpoint),
        }
    }

    /// The host's address, if that is a loopback one.
    pub fn loopback_address(&self) -> Option<IpAddr> {
        let address: IpAddr = match self.url.host()? {
            Host::Domain(name) => (name == "localhost").then_some(Ipv4Addr::LOCALHOST)?.into(),
            Host::Ipv4(address) => address.into(),
            Host::Ipv6(address) => address.to_canonical(),
        };
        address.is_loopback().then_some(address)
    }

    pub fn has_token(&self) -> bool {
        self.token.is_some()
    }

    pub fn initial_target(&self) -> RequestTarget {
        RequestTarget {
            url: self.url.clone(),
            token: self.token.clone(),
        }
    }

    /// Resolves a `Location` header of the response from `base`. Returns `None` if it is no HTTP
    /// URL, or leads from HTTPS to HTTP.
    ///
    /// The token goes to the endpoint's origin, and to an HTTPS URL named by a server that had it.
    pub fn resolve_location(&self, base: &RequestTarget, location: &str) -> Option<RequestTarget> {
        let url = (base.url.join(location).ok())
            .filter(|url| url.scheme() == "https" || url.scheme() == base.url.scheme())?;
        let token = match url.origin() == self.url.origin() {
            true => self.token.clone(),
            false => base.token.clone().filter(|_| url.scheme() == "https"),
        };
        Some(RequestTarget { url, token })
    }

    /// Masks the token and the secret parts of the URL in `text`, which may repeat the request.
    pub fn mask_secrets(&self, text: &str) -> String {
        let parts = (self.url[Position::BeforePath..Position::AfterQuery])
            .split(['/', '?', '&', '='])
            .filter(|part| part.len() >= MIN_SECRET_LENGTH);
        (self.token.as_deref().into_iter())
            .chain(self.url.password())
            .chain(parts)
            .fold(text.to_owned(), |text, secret| text.replace(secret, MASK))
    }
}

fn parse_http_url(text: &str) -> Option<Url> {
    (Url::parse(text).ok()).filter(|url| matches!(url.scheme(), "http" | "https"))
}

/// The value of the `endpoint` property when read: only its origin is shown.
pub(super) fn mask_url(text: &str) -> String {
    match parse_http_url(text) {
        Some(url) => format!("{}/{MASK}", url.origin().ascii_serialization()),
        None => MASK.into(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn create_endpoint(url: &str) -> Endpoint {
        Endpoint::new(Some(url), Some("abc".into()), true).unwrap()
    }

    #[test]
    fn masks_secrets_in_echoed_request() {
        let endpoint = create_endpoint("http://a.test/live/my-stream/whip?key=sesame");
        assert_eq!(
            endpoint.mask_secrets("abc cannot POST /live/my-stream/whip?key=sesame"),
            "******** cannot POST /live/********/whip?key=********"
        );
    }

    #[test]
    fn location_may_be_relative_but_not_downgrade_to_http() {
        let endpoint = create_endpoint("https://a.test/live/whip?key=1");
        let resolve_url = |location| {
            let target = endpoint.resolve_location(&endpoint.initial_target(), location);
            target.map(|target| target.url.to_string())
        };
        assert_eq!(resolve_url("/s/1").unwrap(), "https://a.test/s/1");
        assert_eq!(resolve_url("s/1").unwrap(), "https://a.test/live/s/1");
        assert_eq!(resolve_url("../s").unwrap(), "https://a.test/s");
        assert_eq!(resolve_url("//b.test/1").unwrap(), "https://b.test/1");
        assert_eq!(resolve_url("http://a.test/1"), None);
    }

    #[test]
    fn origin_without_token_cannot_redirect_token() {
        let endpoint = create_endpoint("http://a.test/whip");
        let has_token_after = |locations: &[&str]| {
            let follow =
                |base, location: &&str| endpoint.resolve_location(&base, location).unwrap();
            let target = locations.iter().fold(endpoint.initial_target(), follow);
            target.token.is_some()
        };
        assert!(has_token_after(&["https://b.test/"]));
        assert!(has_token_after(&["http://b.test/", "http://a.test:80/"]));
        assert!(!has_token_after(&["http://a.test:81/"]));
        assert!(!has_token_after(&["http://b.test/", "https://c.test/"]));
    }
}
