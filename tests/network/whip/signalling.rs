//! The HTTP requests: secrets, redirects, retries and errors.

use std::process::Command;
use std::sync::mpsc;
use std::time::{Duration, Instant};

use gst::prelude::*;

use super::{assert_error_contains, format_pipeline, is_child_process, rerun_in_child};
use ratelab::testing::common;
use ratelab::testing::common::live::LivePipeline;
use ratelab::testing::common::whip::{WhipServer, accept_offer, format_redirect, format_response};

const TOKEN: &str = "open-sesame";

fn format_pipeline_with_token(server: &WhipServer) -> String {
    format_pipeline(&format!("endpoint={} auth-token={TOKEN}", server.endpoint))
}

#[test]
fn credentials_over_http_need_loopback_or_insecure() {
    for (properties, is_allowed) in [
        ("endpoint=http://whip.invalid/ auth-token=a", false),
        ("endpoint=http://localhost.invalid/ auth-token=a", false),
        ("endpoint=http://user:password@whip.invalid/", false),
        (
            "endpoint=http://whip.invalid/ auth-token=a insecure=true",
            true,
        ),
        ("endpoint=http://whip.invalid/", true),
        ("endpoint=https://whip.invalid/ auth-token=a", true),
        ("endpoint=http://localhost/ auth-token=a", true),
        ("endpoint=http://[::1]/ auth-token=a", true),
    ] {
        // No request is made in the READY state.
        let pipeline = common::launch(&format_pipeline(properties));
        let result = pipeline.set_state(gst::State::Ready);
        let error = pipeline
            .bus()
            .unwrap()
            .pop_filtered(&[gst::MessageType::Error]);
        pipeline.set_state(gst::State::Null).unwrap();
        assert_eq!(result.is_ok(), is_allowed, "{properties}");
        let text = match error.as_ref().map(|message| message.view()) {
            Some(gst::MessageView::Error(error)) => error.error().to_string(),
            _ => String::new(),
        };
        assert_eq!(
            text.contains("https://") && text.contains("insecure=true"),
            !is_allowed,
            "{text}"
        );
    }
}

#[test]
fn redirect_carries_the_token_only_within_its_origin() {
    let other = WhipServer::new(401);
    let mut locations = ["/moved".to_owned(), other.endpoint.clone()].into_iter();
    let server = WhipServer::with_handler(move |_, _| format_redirect(&locations.next().unwrap()));
    assert_error_contains(&format_pipeline_with_token(&server), "only over HTTPS");
    for start in ["POST /whip ", "POST /moved "] {
        let request = server.wait_for_request();
        assert!(
            request.starts_with(start) && request.contains(TOKEN),
            "{request}"
        );
    }
    assert!(!other.wait_for_request().contains(TOKEN));
}

#[test]
fn delete_to_another_origin_has_no_token() {
    let other = WhipServer::new(200);
    let location = other.endpoint.clone();
    let server = WhipServer::with_handler(move |_, offer| accept_offer(&location, offer));
    let sender = LivePipeline::new(&format_pipeline_with_token(&server));
    assert!(server.wait_for_request().contains(TOKEN));
    drop(sender);
    let request = other.wait_for_request();
    assert!(
        request.starts_with("DELETE ") && !request.contains(TOKEN),
        "{request}"
    );
}

#[test]
fn dot_dump_shows_only_the_endpoints_origin() {
    let pipeline = common::launch(&format_pipeline(
        "endpoint=\"https://secret1:secret2@whip.invalid:8443/secret3?key=secret4\"",
    ));
    let endpoint: String = pipeline.by_name("out").unwrap().property("endpoint");
    assert_eq!(endpoint, "https://whip.invalid:8443/********");
    let dump = pipeline.debug_to_dot_data(gst::DebugGraphDetails::VERBOSE);
    assert!(
        dump.contains("whip.invalid") && !dump.contains("secret"),
        "{dump}"
    );
}

#[test]
#[cfg(all(unix, feature = "https"))]
fn private_ca_is_trusted_once_it_is_a_system_root() {
    use std::io::Write;
    use std::process::Stdio;

    const ENDPOINT_VARIABLE: &str = "WHIP_TEST_ENDPOINT";
    // The redirect also shows that the token follows to another origin over HTTPS.
    let assert_redirect_fails = |location: String, expected: &str| {
        let server = WhipServer::with_handler(move |_, _| format_redirect(&location));
        assert_error_contains(&format_pipeline_with_token(&server), expected);
    };
    if is_child_process() {
        return assert_redirect_fails(std::env::var(ENDPOINT_VARIABLE).unwrap(), "has token: true");
    }
    let directory = tempfile::tempdir().unwrap();
    let build_openssl_command = |arguments: &str| {
        let mut command = Command::new("openssl");
        command
            .args(arguments.split(' '))
            .current_dir(&directory)
            .stderr(Stdio::null());
        command
    };
    for arguments in [
        "-subj /CN=ca -keyout ca.key -out ca.pem",
        "-subj /CN=server -keyout server.key -out server.pem -CA ca.pem -CAkey ca.key \
         -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE",
    ] {
        let arguments =
            format!("req -x509 -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256 {arguments}");
        assert!(
            build_openssl_command(&arguments)
                .status()
                .unwrap()
                .success()
        );
    }
    let address = format!("127.0.0.1:{}", common::find_free_port_pair());
    let mut command = build_openssl_command(&format!(
        "s_server -quiet -accept {address} -cert server.pem -key server.key"
    ));
    let mut server = common::mediamtx::ChildGuard(
        command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap(),
    );
    let (mut input, mut output) = (
        server.0.stdin.take().unwrap(),
        server.0.stdout.take().unwrap(),
    );
    std::thread::spawn(move || {
        while let Some((head, _)) = common::whip::read_request(&mut output) {
            let body = format!("has token: {}", head.contains(TOKEN));
            input
                .write_all(format_response(400, "", &body).as_bytes())
                .unwrap();
        }
    });
    while std::net::TcpStream::connect(&address).is_err() {
        assert_eq!(server.0.try_wait().unwrap(), None);
        std::thread::sleep(Duration::from_millis(20));
    }
    let endpoint = format!("https://{address}/whip");
    assert_redirect_fails(endpoint.clone(), "UnknownIssuer");
    rerun_in_child(
        Command::new("env")
            .env("SSL_CERT_FILE", directory.path().join("ca.pem"))
            .env("NO_PROXY", "127.0.0.1")
            .env(ENDPOINT_VARIABLE, endpoint),
    );
}

#[test]
fn unavailable_server_is_retried_with_backoff_and_retry_after() {
    let (sender, arrival_times) = mpsc::channel();
    let mut headers = ["", "", "Retry-After: 5\r\n"].into_iter();
    let server = WhipServer::with_handler(move |_, _| {
        sender.send(Instant::now()).unwrap();
        match headers.next() {
            Some(header) => format_response(503, header, ""),
            None => format_response(401, "", ""),
        }
    });
    let (outcome, _) = super::run_to_end(&format_pipeline_with_token(&server));
    assert!(outcome.error.unwrap().contains("401"));
    assert!(
        matches!(&outcome.warnings[..], [text] if text.contains("503")),
        "{:?}",
        outcome.warnings
    );
    let times = Vec::from_iter(arrival_times.try_iter());
    assert_eq!(times.len(), 4);
    for (pair, min_seconds) in times.windows(2).zip([1, 2, 5]) {
        assert!(
            pair[1] - pair[0] >= Duration::from_secs(min_seconds),
            "{times:?}"
        );
    }
}

#[test]
#[cfg(unix)]
fn answer_without_a_body_is_an_error_and_no_critical() {
    if !is_child_process() {
        return rerun_in_child(Command::new("env").env("G_DEBUG", "fatal-criticals"));
    }
    let server = WhipServer::with_handler(|_, _| format_response(201, "Location: session\r\n", ""));
    assert_error_contains(&format_pipeline_with_token(&server), "has no body");
    server.wait_for_request();
    assert!(server.wait_for_request().starts_with("DELETE /session "));
}

/// The server replies only after the pipeline has stopped. The DELETE shows that the POST had not
/// timed out by then, so the state change did not wait for it.
#[test]
fn state_change_does_not_wait_for_a_slow_redirect_target() {
    let (release, released) = mpsc::channel::<()>();
    let server = WhipServer::with_handler(move |head, offer| {
        if head.starts_with("POST /whip ") {
            return format_redirect("/slow");
        }
        let _ = released.recv();
        accept_offer("session", offer)
    });
    let sender = LivePipeline::new(&format_pipeline_with_token(&server));
    server.wait_for_request();
    assert!(server.wait_for_request().starts_with("POST /slow "));
    drop(sender);
    drop(release);
    assert!(server.wait_for_request().starts_with("DELETE /session "));
}
