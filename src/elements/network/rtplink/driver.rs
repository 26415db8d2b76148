//! The I/O thread of a session endpoint: it owns the sockets and runs the timers.

use std::collections::BTreeMap;
use std::io;
use std::sync::{Arc, Mutex, MutexGuard};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use mio::{Events, Interest, Poll, Registry, Token, Waker};

use super::logging::LogContext;
use super::socket::{ReceiveBuffer, SendError, Socket};
use crate::elements::network::log_bridge;
use ratecontrol_proto::session::tunnel::Tunnel;
use ratecontrol_proto::session::{Endpoint, Route};

/// Datagrams read from one socket per iteration, so that a flood cannot starve the timers. Empirical.
const MAX_READS_PER_ITERATION: usize = 256;
/// Bounds the delay of the element's periodic work, such as `stats-interval`.
const MAX_POLL_TIMEOUT: Duration = Duration::from_millis(50);

/// A session with its sockets.
pub(super) struct Link<E> {
    pub tunnel: Tunnel<E>,
    /// While it is false, nothing is sent or received.
    pub is_running: bool,
    /// The last error of each socket that has failed to send, until the element takes it.
    pub send_errors: BTreeMap<usize, SendError>,
    pub log: LogContext,
    sockets: BTreeMap<usize, Socket>,
    registry: Registry,
    origin: Instant,
    is_closed: bool,
}

impl<E: Endpoint> Link<E> {
    /// The session time: the time since the driver started.
    pub fn now(&self) -> Duration {
        self.origin.elapsed()
    }

    pub fn set_socket(&mut self, index: usize, mut socket: Socket) -> io::Result<()> {
        (self.registry).register(&mut socket.io, Token(0), Interest::READABLE)?;
        gst::info!(
            self.log.category,
            id = &self.log.name,
            "opened socket {index} on {:?}",
            socket.io.local_addr()
        );
        self.sockets.insert(index, socket);
        Ok(())
    }

    pub fn remove_socket(&mut self, index: usize) {
        if self.sockets.remove(&index).is_some() {
            gst::info!(
                self.log.category,
                id = &self.log.name,
                "closed socket {index}"
            );
        }
    }

    pub fn has_socket(&self, index: usize) -> bool {
        self.sockets.contains_key(&index)
    }

    /// Sends all datagrams that are due.
    pub fn transmit(&mut self) {
        let now = self.now();
        while let Some(datagram) = self.tunnel.poll(now) {
            let Route {
                socket,
                peer,
                local,
            } = datagram.route;
            let result =
                (self.sockets.get(&socket)).map(|io| io.send(peer, local, &datagram.bytes));
            let size = datagram.bytes.len();
            match result {
                Some(Ok(())) => {
                    gst::trace!(
                        self.log.category,
                        id = &self.log.name,
                        "sent {size} bytes to {peer} on socket {socket}"
                    );
                }
                Some(Err(error)) => {
                    gst::debug!(
                        self.log.category,
                        id = &self.log.name,
                        "error sending {size} bytes to {peer} on socket {socket}: {error}"
                    );
                    if !matches!(error, SendError::BufferFull) {
                        self.send_errors.insert(socket, error);
                    }
                }
                None => {
                    gst::debug!(
                        self.log.category,
                        id = &self.log.name,
                        "dropped {size} bytes for {peer}: socket {socket} is not open"
                    );
                }
            }
        }
    }

    /// Returns whether a socket may have more datagrams.
    fn receive_datagrams(&mut self, buffer: &mut ReceiveBuffer) -> bool {
        let mut has_more = false;
        for (&socket, io) in &self.sockets {
            let mut on_datagram = |peer, local, datagram: &[u8]| {
                let route = Route {
                    socket,
                    peer,
                    local,
                };
                gst::trace!(
                    self.log.category,
                    id = &self.log.name,
                    "received {} bytes from {peer} on socket {socket}",
                    datagram.len()
                );
                self.tunnel.receive(self.origin.elapsed(), route, datagram);
            };
            let mut read_count = 0;
            while read_count < MAX_READS_PER_ITERATION
                && let Some(count) = io.receive(buffer, &mut on_datagram)
            {
                read_count += count.max(1);
            }
            has_more |= read_count >= MAX_READS_PER_ITERATION;
        }
        has_more
    }
}

pub(super) struct Driver<E> {
    link: Mutex<Link<E>>,
    waker: Waker,
    thread: Mutex<Option<JoinHandle<()>>>,
}

impl<E: Endpoint + Send + 'static> Driver<E> {
    /// The thread calls `after_iteration` after each iteration of its loop, with no lock held.
    pub fn start(
        tunnel: Tunnel<E>,
        log: LogContext,
        after_iteration: impl Fn(&Self) + Send + 'static,
    ) -> Result<Arc<Self>, gst::ErrorMessage> {
        Self::spawn(tunnel, log, after_iteration).map_err(|error| {
            gst::error_msg!(
                gst::ResourceError::Failed,
                ("Cannot start the link's thread: {error}.")
            )
        })
    }

    fn spawn(
        tunnel: Tunnel<E>,
        log: LogContext,
        after_iteration: impl Fn(&Self) + Send + 'static,
    ) -> io::Result<Arc<Self>> {
        let poll = Poll::new()?;
        let driver = Arc::new(Self {
            link: Mutex::new(Link {
                tunnel,
                is_running: false,
                send_errors: BTreeMap::new(),
                log,
                sockets: BTreeMap::new(),
                registry: poll.registry().try_clone()?,
                origin: Instant::now(),
                is_closed: false,
            }),
            waker: Waker::new(poll.registry(), Token(1))?,
            thread: Mutex::default(),
        });
        let thread_driver = driver.clone();
        let thread = thread::Builder::new()
            .name("rtplink".into())
            .spawn(move || thread_driver.run(poll, after_iteration))?;
        *driver.thread.lock().unwrap() = Some(thread);
        Ok(driver)
    }

    /// Registers `sockets` with consecutive indices from 0.
    pub fn add_sockets(
        &self,
        sockets: impl IntoIterator<Item = Socket>,
    ) -> Result<(), gst::ErrorMessage> {
        (sockets.into_iter().enumerate())
            .try_for_each(|(index, socket)| self.lock().set_socket(index, socket))
            .map_err(|error| {
                gst::error_msg!(gst::ResourceError::OpenRead, ("Cannot listen: {error}."))
            })
    }

    pub fn lock(&self) -> MutexGuard<'_, Link<E>> {
        let link = self.link.lock().unwrap();
        log_bridge::set_current_element(|| link.log.name.clone());
        link
    }

    /// Calls `update` with the link and the session time, and then wakes the thread.
    pub fn update_link<T>(&self, update: impl FnOnce(&mut Link<E>, Duration) -> T) -> T {
        let mut link = self.lock();
        let now = link.now();
        let result = update(&mut link, now);
        drop(link);
        // If this fails, the thread wakes after `MAX_POLL_TIMEOUT`.
        let _ = self.waker.wake();
        result
    }

    /// Closes the sockets, and ends the thread.
    pub fn close(&self) {
        self.update_link(|link, _| {
            link.is_closed = true;
            if !link.sockets.is_empty() {
                gst::info!(
                    link.log.category,
                    id = &link.log.name,
                    "closing {} sockets",
                    link.sockets.len()
                );
            }
            link.sockets.clear();
        });
        let thread = self.thread.lock().unwrap().take();
        // A bus handler may stop the pipeline from the thread itself.
        if let Some(thread) = thread.filter(|thread| thread.thread().id() != thread::current().id())
        {
            // A panic there has been reported already.
            let _ = thread.join();
        }
    }

    fn run(&self, mut poll: Poll, after_iteration: impl Fn(&Self)) {
        let (mut events, mut buffer) = (Events::with_capacity(16), ReceiveBuffer::default());
        loop {
            let mut link = self.lock();
            if link.is_closed {
                return;
            }
            let (origin, is_running) = (link.origin, link.is_running);
            let mut wake_time = link.now() + MAX_POLL_TIMEOUT;
            if is_running {
                let has_more = link.receive_datagrams(&mut buffer);
                link.transmit();
                wake_time = if has_more {
                    Duration::ZERO
                } else {
                    wake_time.min(link.tunnel.next_timeout())
                };
            }
            drop(link);
            if is_running {
                after_iteration(self);
            }
            // Every socket is read in the next iteration, whatever the result.
            let _ = poll.poll(
                &mut events,
                Some(wake_time.saturating_sub(origin.elapsed())),
            );
        }
    }
}
