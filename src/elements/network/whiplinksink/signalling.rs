//! The HTTP side of WHIP (RFC 9725): an offer is posted, and the session deleted at the end.
//!
//! Each request runs on its own thread, so that a state change need not wait for the server.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, Receiver, TryRecvError};
use std::time::{Duration, SystemTime};

use ureq::http::{StatusCode, header};

use super::endpoint::{Endpoint, RequestTarget};

const REQUEST_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_REDIRECTS: usize = 4;
const MAX_BODY_SIZE: u64 = 1 << 20;
/// Number of characters of a server's error body that are quoted in the message.
const MAX_EXCERPT_LENGTH: usize = 200;

/// No message contains the token, or the endpoint's path, which may be a secret too.
#[derive(Debug, thiserror::Error)]
pub(super) enum WhipError {
    #[error("Set endpoint to the server's WHIP address, which starts with http:// or https://.")]
    InvalidEndpoint,
    #[error("This build has no TLS. Build it with the https feature.")]
    NoTls,
    #[error("auth-token has a character that HTTP does not allow, such as a line break.")]
    InvalidToken,
    #[error(
        "{0} would be sent unencrypted to a host that is not loopback. Use an https:// endpoint, \
         or set insecure=true."
    )]
    Cleartext(&'static str),
    #[error("The WHIP server {0} cannot be reached: {1}.")]
    Unreachable(String, String),
    #[error("The WHIP server denies access ({0}). Check auth-token.")]
    Denied(StatusCode),
    #[error(
        "The WHIP server redirects to {1}, which denies access ({0}). auth-token follows a \
         redirect to another origin only over HTTPS."
    )]
    TokenWithheld(StatusCode, String),
    #[error("The WHIP server is temporarily unavailable ({0}).")]
    Unavailable(StatusCode, Option<Duration>),
    #[error("The WHIP server refuses the offer ({0}): {1}")]
    Refused(StatusCode, String),
    #[error("The WHIP server's redirect ({0}) has no valid Location, or leads from HTTPS to HTTP.")]
    InvalidRedirect(StatusCode),
    #[error("WHIP POST failed: more than {MAX_REDIRECTS} redirects.")]
    TooManyRedirects,
    #[error("WHIP POST failed: {0}.")]
    Aborted(String),
}

#[derive(Clone)]
pub(super) struct Server {
    agent: ureq::Agent,
    pub endpoint: Endpoint,
}

pub(super) struct Answer {
    pub sdp: String,
    pub resource: SessionResource,
}

/// The session on the server. Dropping it starts the DELETE request.
pub(super) struct SessionResource {
    agent: ureq::Agent,
    target: Option<RequestTarget>,
}

/// A POST in progress. Once it is dropped no further redirect is followed, and a session that the
/// server still creates is deleted.
pub(super) struct PendingOffer {
    result: Receiver<Result<Answer, WhipError>>,
    is_cancelled: Arc<AtomicBool>,
}

impl Server {
    pub fn new(endpoint: Endpoint) -> Self {
        let mut config = ureq::Agent::config_builder()
            .timeout_global(Some(REQUEST_TIMEOUT))
            .http_status_as_error(false)
            .max_redirects(0);
        if endpoint.loopback_address().is_some() {
            config = config.proxy(None);
        }
        #[cfg(feature = "https")]
        let config = config.tls_config(load_tls_config());
        Self {
            agent: config.build().into(),
            endpoint,
        }
    }

    pub fn start_offer(&self, sdp: String) -> Result<PendingOffer, WhipError> {
        let (sender, result) = mpsc::channel();
        let is_cancelled = Arc::<AtomicBool>::default();
        let (server, cancel_flag) = (self.clone(), is_cancelled.clone());
        // Without a receiver the answer is dropped, which deletes its session.
        spawn_request(move || drop(sender.send(server.post_offer(&sdp, &cancel_flag))))
            .map_err(|cause| WhipError::Aborted(format!("cannot start a thread: {cause}")))?;
        Ok(PendingOffer {
            result,
            is_cancelled,
        })
    }

    fn post_offer(&self, sdp: &str, is_cancelled: &AtomicBool) -> Result<Answer, WhipError> {
        let mut target = self.endpoint.initial_target();
        for _ in 0..=MAX_REDIRECTS {
            if is_cancelled.load(Ordering::Relaxed) {
                return Err(WhipError::Aborted("cancelled".into()));
            }
            if !cfg!(feature = "https") && target.url.scheme() == "https" {
                return Err(WhipError::NoTls);
            }
            let host = target.url.host_str().unwrap_or_default().to_owned();
            let to_unreachable_error = |cause: ureq::Error| {
                WhipError::Unreachable(host.clone(), self.endpoint.mask_secrets(&cause.to_string()))
            };
            let request = add_token(self.agent.post(target.url.as_str()), &target);
            let mut response = (request.content_type("application/sdp").send(sdp))
                .map_err(to_unreachable_error)?;
            let read_header = |name| response.headers().get(name)?.to_str().ok();
            let location = read_header(header::LOCATION)
                .and_then(|location| self.endpoint.resolve_location(&target, location));
            let retry_after = read_header(header::RETRY_AFTER).and_then(parse_retry_after);
            let status = response.status();
            let body = response.body_mut().with_config().limit(MAX_BODY_SIZE);
            let read_body = || {
                body.lossy_utf8(true)
                    .read_to_string()
                    .map_err(to_unreachable_error)
            };
            match status.as_u16() {
                307 | 308 => target = location.ok_or(WhipError::InvalidRedirect(status))?,
                200..=299 => {
                    let resource = SessionResource {
                        agent: self.agent.clone(),
                        target: location,
                    };
                    return read_body().map(|sdp| Answer { sdp, resource });
                }
                401 | 403 if self.endpoint.has_token() && target.token.is_none() => {
                    let origin = target.url.origin().ascii_serialization();
                    return Err(WhipError::TokenWithheld(status, origin));
                }
                401 | 403 => return Err(WhipError::Denied(status)),
                429 | 502..=504 => return Err(WhipError::Unavailable(status, retry_after)),
                _ => {
                    let body = self.endpoint.mask_secrets(&read_body()?);
                    let excerpt = body.trim().chars().take(MAX_EXCERPT_LENGTH).collect();
                    return Err(WhipError::Refused(status, excerpt));
                }
            }
        }
        Err(WhipError::TooManyRedirects)
    }
}

impl PendingOffer {
    /// Returns `None` until the request has completed.
    pub fn take_result(&self) -> Option<Result<Answer, WhipError>> {
        match self.result.try_recv() {
            Ok(result) => Some(result),
            Err(TryRecvError::Empty) => None,
            Err(TryRecvError::Disconnected) => {
                Some(Err(WhipError::Aborted("its thread has panicked".into())))
            }
        }
    }
}

impl Drop for PendingOffer {
    fn drop(&mut self) {
        self.is_cancelled.store(true, Ordering::Relaxed);
    }
}

impl SessionResource {
    /// Starts the DELETE request. The returned channel disconnects when that has completed.
    pub fn start_delete(&mut self) -> Receiver<()> {
        let (sender, completion) = mpsc::channel();
        if let Some(target) = self.target.take() {
            let request = add_token(self.agent.delete(target.url.as_str()), &target);
            // If either step fails, the server's session times out instead.
            let _ = spawn_request(move || drop((request.call(), sender)));
        }
        completion
    }
}

impl Drop for SessionResource {
    fn drop(&mut self) {
        self.start_delete();
    }
}

fn spawn_request(request: impl FnOnce() + Send + 'static) -> std::io::Result<()> {
    let builder = std::thread::Builder::new().name("whip-http".into());
    builder.spawn(request).map(drop)
}

fn add_token<Body>(
    request: ureq::RequestBuilder<Body>,
    target: &RequestTarget,
) -> ureq::RequestBuilder<Body> {
    match &target.token {
        Some(token) => request.header(header::AUTHORIZATION, format!("Bearer {token}")),
        None => request,
    }
}

/// `Retry-After` holds either seconds or a date (RFC 9110, section 10.2.3).
fn parse_retry_after(value: &str) -> Option<Duration> {
    match value.parse() {
        Ok(seconds) => Some(Duration::from_secs(seconds)),
        Err(_) => (httpdate::parse_http_date(value).ok()?)
            .duration_since(SystemTime::now())
            .ok(),
    }
}

/// Trusts the system's root certificates, or Mozilla's built-in ones on a system that has none.
#[cfg(feature = "https")]
fn load_tls_config() -> ureq::tls::TlsConfig {
    use ureq::tls::{Certificate, RootCerts, TlsConfig};

    let system_roots = rustls_native_certs::load_native_certs().certs;
    let roots = match system_roots.is_empty() {
        true => RootCerts::WebPki,
        false => (system_roots.iter())
            .map(|root| Certificate::from_der(root).to_owned())
            .into(),
    };
    TlsConfig::builder().root_certs(roots).build()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn retry_after_is_seconds_or_a_date() {
        let hour = Duration::from_secs(3600);
        assert_eq!(parse_retry_after("3600"), Some(hour));
        let delay = parse_retry_after(&httpdate::fmt_http_date(SystemTime::now() + hour));
        assert!((hour / 2..=hour).contains(&delay.unwrap()));
        assert_eq!(parse_retry_after("-1"), None);
    }
}
