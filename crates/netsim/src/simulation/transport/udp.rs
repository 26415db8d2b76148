//! RTP over UDP without feedback, as from `udpsink` to `udpsrc`. It uses only the first path.

use ratecontrol_core::units::Bits;

use super::{StepContext, Transport, TransportEvent};
use crate::simulation::IPV4_UDP_HEADER_SIZE;

/// Carries stream 0, without pacing.
#[derive(Default)]
pub struct UdpTransport {
    /// RTP packets to send in the next step.
    pub send_queue: Vec<Vec<u8>>,
}

impl Transport for UdpTransport {
    type Packet = Vec<u8>;

    fn transmit(&mut self, context: &mut StepContext<Vec<u8>>) {
        let channel = &mut context.network.paths[0].forward;
        for packet in self.send_queue.drain(..) {
            let wire_size = Bits::from_bytes(packet.len() + IPV4_UDP_HEADER_SIZE);
            channel.send(context.now, wire_size, packet);
        }
        while let Some(packet) = channel.poll(context.now) {
            let event = TransportEvent::RtpDelivered {
                playout_time: None,
                packets: vec![packet],
            };
            context.events.push((0, event));
        }
    }
}
