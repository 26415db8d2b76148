//! A mock WHIP server on loopback. It implements the HTTP signalling only and receives no media.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::mpsc;
use std::time::Duration;

/// The server thread exits when this is dropped.
pub struct WhipServer {
    pub endpoint: String,
    /// The received requests, each as its header section followed by its body.
    pub requests: mpsc::Receiver<String>,
    address: SocketAddr,
}

impl WhipServer {
    /// If `status` is 201, accepts each offer. Otherwise responds with `status` and echoes the
    /// request's header section as the body.
    pub fn new(status: u16) -> Self {
        Self::with_handler(move |head, body| match status {
            201 => accept_offer("session", body),
            _ => format_response(status, "Location: session\r\n", head),
        })
    }

    /// `handler` takes a request's head and body, and returns the whole response.
    pub fn with_handler(mut handler: impl FnMut(&str, &str) -> String + Send + 'static) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let (address, (sender, requests)) = (listener.local_addr().unwrap(), mpsc::channel());
        std::thread::spawn(move || {
            for mut client in listener.incoming().flatten() {
                let Some((head, body)) = read_request(&client) else {
                    return;
                };
                let _ = sender.send(head.clone() + &body);
                let _ = client.write_all(handler(&head, &body).as_bytes());
            }
        });
        Self {
            endpoint: format!("http://{address}/whip"),
            requests,
            address,
        }
    }

    #[track_caller]
    pub fn wait_for_request(&self) -> String {
        self.requests.recv_timeout(Duration::from_secs(60)).unwrap()
    }
}

impl Drop for WhipServer {
    fn drop(&mut self) {
        // A connection without a request makes the server thread exit.
        let _ = TcpStream::connect(self.address);
    }
}

/// Each line of `headers` ends in CRLF.
pub fn format_response(status: u16, headers: &str, body: &str) -> String {
    let length = body.len();
    format!(
        "HTTP/1.1 {status} X\r\n{headers}Connection: close\r\nContent-Length: {length}\r\n\r\n{body}"
    )
}

pub fn accept_offer(location: &str, offer: &str) -> String {
    format_response(
        201,
        &format!("Location: {location}\r\n"),
        &create_answer(offer),
    )
}

pub fn format_redirect(location: &str) -> String {
    format_response(307, &format!("Location: {location}\r\n"), "")
}

/// Returns the head and the body.
pub fn read_request(client: impl Read) -> Option<(String, String)> {
    let (mut reader, mut head, mut body) = (BufReader::new(client), String::new(), String::new());
    while !head.ends_with("\r\n\r\n") {
        reader
            .read_line(&mut head)
            .ok()
            .filter(|&byte_count| byte_count > 0)?;
    }
    let parse_length = |line: &str| {
        line.to_lowercase()
            .strip_prefix("content-length: ")?
            .parse()
            .ok()
    };
    let length = head.lines().find_map(parse_length).unwrap_or(0);
    reader.take(length).read_to_string(&mut body).ok()?;
    Some((head, body))
}

/// Derives an SDP answer from `offer`. It has no ICE candidates, so the client sends no media.
fn create_answer(offer: &str) -> String {
    let is_offerer_attribute = |line: &&str| {
        ["a=candidate", "a=ssrc", "a=end-of"]
            .iter()
            .any(|prefix| line.starts_with(prefix))
    };
    let lines = offer
        .split_inclusive('\n')
        .filter(|line| !is_offerer_attribute(line));
    String::from_iter(lines)
        .replace("actpass", "passive")
        .replace("sendonly", "recvonly")
}
