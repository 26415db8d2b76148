//! A non-blocking UDP socket that reports the local address of each datagram.

use std::io::{self, IoSliceMut};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use mio::net::UdpSocket;
use quinn_udp::{RecvMeta, Transmit, UdpSocketState};
use socket2::{Domain, Type};

/// In bytes: a third of a second at 100 Mbit/s. The system may cap it.
const KERNEL_BUFFER_SIZE: usize = 4 << 20;
/// The largest UDP payload, which also bounds a batch that the kernel has coalesced.
const MAX_DATAGRAM_SIZE: usize = 65_536;
/// Messages per `recvmmsg` call.
const BATCH_SIZE: usize = 8;

/// The wildcard address of a dual-stack socket.
pub(super) const ANY_ADDRESS: IpAddr = IpAddr::V6(Ipv6Addr::UNSPECIFIED);

#[derive(Debug, thiserror::Error)]
pub(super) enum SendError {
    #[error("the packet exceeds the interface's MTU")]
    TooLarge,
    /// Not reported to the application: the session detects it as packet loss.
    #[error("the socket's send buffer is full")]
    BufferFull,
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// The memory for one batch of received datagrams.
pub(super) struct ReceiveBuffer(Vec<u8>);

impl Default for ReceiveBuffer {
    fn default() -> Self {
        Self(vec![0; BATCH_SIZE * MAX_DATAGRAM_SIZE])
    }
}

/// IPv4 peers are reported with IPv4 addresses, even on a dual-stack socket.
pub(super) struct Socket {
    pub io: UdpSocket,
    state: UdpSocketState,
    is_ipv6: bool,
    /// Whether responses must leave from the local address that the peer has called.
    is_listener: bool,
}

impl Socket {
    /// A multicast `address` joins its group. With an `interface`, the socket is bound to that device.
    pub fn bind(address: SocketAddr, interface: Option<&str>) -> io::Result<Self> {
        let create_socket =
            |address| socket2::Socket::new(Domain::for_address(address), Type::DGRAM, None);
        let (socket, address) = match create_socket(address) {
            // The system has no IPv6.
            Err(_) if address.ip() == ANY_ADDRESS => {
                let address = (Ipv4Addr::UNSPECIFIED, address.port()).into();
                (create_socket(address)?, address)
            }
            result => (result?, address),
        };
        socket.set_nonblocking(true)?;
        // Failure is harmless: the default sizes apply.
        let _ = (
            socket.set_recv_buffer_size(KERNEL_BUFFER_SIZE),
            socket.set_send_buffer_size(KERNEL_BUFFER_SIZE),
        );
        // On a unicast address, `SO_REUSEADDR` would let a second listener divert the first one's packets.
        socket.set_reuse_address(address.ip().is_multicast())?;
        if address.is_ipv6() {
            socket.set_only_v6(false)?;
        }
        interface.map_or(Ok(()), |name| bind_device(&socket, name))?;
        socket.bind(&address.into())?;
        match address.ip() {
            IpAddr::V4(group) if group.is_multicast() => {
                socket.join_multicast_v4(&group, &Ipv4Addr::UNSPECIFIED)?
            }
            IpAddr::V6(group) if group.is_multicast() => socket.join_multicast_v6(&group, 0)?,
            _ => {}
        }
        Ok(Self {
            state: UdpSocketState::new((&socket).into())?,
            io: UdpSocket::from_std(socket.into()),
            is_ipv6: address.is_ipv6(),
            is_listener: false,
        })
    }

    /// An unspecified `address`, of either family, listens on both.
    pub fn listen(mut address: SocketAddr) -> Result<Self, gst::ErrorMessage> {
        let requested_address = address;
        if address.ip().is_unspecified() {
            address.set_ip(ANY_ADDRESS);
        }
        let socket = Self::bind(address, None)
            .map_err(|error| describe_bind_error(requested_address, &error))?;
        Ok(Self {
            is_listener: true,
            ..socket
        })
    }

    /// Sends from `local`, or from the address that the routing table selects.
    pub fn send(
        &self,
        peer: SocketAddr,
        local: Option<IpAddr>,
        datagram: &[u8],
    ) -> Result<(), SendError> {
        let to_own_family = |ip| match ip {
            IpAddr::V4(ip) if self.is_ipv6 => ip.to_ipv6_mapped().into(),
            _ => ip,
        };
        let mut transmit = Transmit {
            destination: peer,
            ecn: None,
            contents: datagram,
            segment_size: None,
            src_ip: local.map(to_own_family),
        };
        transmit.destination.set_ip(to_own_family(peer.ip()));
        match self.state.try_send((&self.io).into(), &transmit) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => Err(SendError::BufferFull),
            Err(error) if allow_ip_fragmentation(&self.io, &error) => {
                // The caller gets `TooLarge` whether or not IP fragments are possible.
                let _ = self.state.try_send((&self.io).into(), &transmit);
                Err(SendError::TooLarge)
            }
            // A broadcast address, or one that has been removed, cannot be a source.
            Err(_) if local.is_some() => self.send(peer, None, datagram),
            result => Ok(result?),
        }
    }

    /// Reads one batch, and calls `on_datagram` with the peer, the local address at a listener, and
    /// the payload. Returns the number of datagrams, or `None` if none is waiting.
    pub fn receive(
        &self,
        buffer: &mut ReceiveBuffer,
        mut on_datagram: impl FnMut(SocketAddr, Option<IpAddr>, &[u8]),
    ) -> Option<usize> {
        let mut chunks = buffer.0.chunks_mut(MAX_DATAGRAM_SIZE);
        let mut slices: [_; BATCH_SIZE] =
            std::array::from_fn(|_| IoSliceMut::new(chunks.next().unwrap_or_default()));
        let mut metas = [RecvMeta::default(); BATCH_SIZE];
        let result =
            (self.io).try_io(|| self.state.recv((&self.io).into(), &mut slices, &mut metas));
        let message_count = match result {
            Ok(count) => count,
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => return None,
            // Some systems report here that an earlier datagram was refused.
            Err(_) => 0,
        };
        let mut datagram_count = 0;
        for (slice, meta) in slices.iter().zip(&metas).take(message_count) {
            let mut peer = meta.addr;
            peer.set_ip(peer.ip().to_canonical());
            let local = (meta.dst_ip.map(|ip| ip.to_canonical()))
                .filter(|ip| self.is_listener && !ip.is_multicast());
            for datagram in slice[..meta.len].chunks(meta.stride.max(1)) {
                on_datagram(peer, local, datagram);
                datagram_count += 1;
            }
        }
        Some(datagram_count)
    }
}

pub(super) fn describe_bind_error(address: SocketAddr, error: &io::Error) -> gst::ErrorMessage {
    let (port, ip) = (address.port(), address.ip());
    gst::error_msg!(
        gst::ResourceError::OpenRead,
        ("Cannot listen on port {port} of {ip}: {error}. Check the address, or choose a port that is free.")
    )
}

/// If `error` is `EMSGSIZE`, lets the kernel fragment IPv4 packets from now on, and returns true.
/// A plain RTP peer cannot reassemble our own fragments.
#[cfg(target_os = "linux")]
fn allow_ip_fragmentation(socket: &UdpSocket, error: &io::Error) -> bool {
    use rustix::net::sockopt::{Ipv4PathMtuDiscovery, set_ip_mtu_discover};

    rustix::io::Errno::from_io_error(error) == Some(rustix::io::Errno::MSGSIZE)
        && set_ip_mtu_discover(socket, Ipv4PathMtuDiscovery::WANT).is_ok()
}

#[cfg(not(target_os = "linux"))]
fn allow_ip_fragmentation(_: &UdpSocket, _: &io::Error) -> bool {
    false
}

#[cfg(any(target_os = "linux", target_os = "android"))]
fn bind_device(socket: &socket2::Socket, name: &str) -> io::Result<()> {
    socket.bind_device(Some(name.as_bytes()))
}

#[cfg(not(any(target_os = "linux", target_os = "android")))]
fn bind_device(_: &socket2::Socket, _: &str) -> io::Result<()> {
    Err(io::Error::other(
        "only Linux can bind to an interface, so name its address",
    ))
}
