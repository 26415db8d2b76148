//! A NAT on loopback with delay, loss and outages.

use std::net::{SocketAddr, UdpSocket};
use std::sync::{Arc, Mutex, Weak, mpsc};
use std::time::{Duration, Instant};

use crate::testing::common::find_free_port_pair;

#[derive(Clone, Copy, PartialEq)]
enum Direction {
    /// From the client to the target port.
    Forward,
    Return,
}

#[derive(Default)]
struct State {
    one_way_delay: Duration,
    /// Every `loss_period`th forward datagram is dropped.
    loss_period: Option<u32>,
    outage_end: Option<Instant>,
    is_return_blocked: bool,
    forward_count: u32,
    /// The source of the latest forward datagram.
    client: Option<SocketAddr>,
}

impl State {
    fn should_drop(&mut self, direction: Direction) -> bool {
        let is_dropped = match direction {
            Direction::Forward => {
                self.forward_count += 1;
                self.loss_period
                    .is_some_and(|period| self.forward_count.is_multiple_of(period))
            }
            Direction::Return => self.is_return_blocked,
        };
        is_dropped || self.outage_end.is_some_and(|end| Instant::now() < end)
    }
}

/// A UDP relay that listens on `port` only, not on `port + 1`. Its threads exit when it is dropped.
pub struct Relay {
    pub port: u16,
    state: Arc<Mutex<State>>,
}

impl Relay {
    pub fn new(target: u16) -> Self {
        let (port, state) = (find_free_port_pair(), Arc::<Mutex<State>>::default());
        let [client_socket, target_socket] =
            [port, 0].map(|port| UdpSocket::bind(("127.0.0.1", port)).unwrap());
        for (input, output, direction) in [
            (&client_socket, &target_socket, Direction::Forward),
            (&target_socket, &client_socket, Direction::Return),
        ] {
            let [input, output] = [input, output].map(|socket| socket.try_clone().unwrap());
            let state = Arc::downgrade(&state);
            std::thread::spawn(move || relay_datagrams(&input, output, direction, target, &state));
        }
        Self { port, state }
    }

    /// Drops every `period`th datagram to `target`. The return direction is lossless.
    pub fn with_loss_period(target: u16, period: u32) -> Self {
        let relay = Self::new(target);
        relay.state.lock().unwrap().loss_period = Some(period);
        relay
    }

    pub fn with_rtt(target: u16, rtt: Duration) -> Self {
        let relay = Self::new(target);
        relay.state.lock().unwrap().one_way_delay = rtt / 2;
        relay
    }

    /// Drops all datagrams for `duration` from now, which replaces any current outage.
    pub fn start_outage(&self, duration: Duration) {
        self.state.lock().unwrap().outage_end = Some(Instant::now() + duration);
    }

    pub fn block_return_path(&self) {
        self.state.lock().unwrap().is_return_blocked = true;
    }
}

fn relay_datagrams(
    input: &UdpSocket,
    output: UdpSocket,
    direction: Direction,
    target: u16,
    state: &Weak<Mutex<State>>,
) {
    let (delay_queue, delayed) = mpsc::channel::<(Instant, Vec<u8>, SocketAddr)>();
    std::thread::spawn(move || {
        for (send_time, datagram, destination) in delayed {
            std::thread::sleep(send_time.saturating_duration_since(Instant::now()));
            let _ = output.send_to(&datagram, destination);
        }
    });
    input
        .set_read_timeout(Some(Duration::from_millis(50)))
        .unwrap();
    let mut buffer = vec![0; 65_536];
    while let Some(state) = state.upgrade() {
        let Ok((length, source)) = input.recv_from(&mut buffer) else {
            continue;
        };
        let mut state = state.lock().unwrap();
        let destination = match direction {
            Direction::Forward => {
                state.client = Some(source);
                Some(([127, 0, 0, 1], target).into())
            }
            Direction::Return => state.client,
        };
        if let Some(destination) = destination
            && !state.should_drop(direction)
        {
            let send_time = Instant::now() + state.one_way_delay;
            delay_queue
                .send((send_time, buffer[..length].to_vec(), destination))
                .unwrap();
        }
    }
}
