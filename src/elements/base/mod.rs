//! Helpers shared by all elements.

pub(super) mod children;
pub(super) mod clocked_pad;
pub(super) mod declarations;
pub(super) mod frame_times;
pub(super) mod link_follower;
pub(super) mod payloader_mtu;
pub(super) mod raw_picture;
pub(super) mod retiming;
pub(super) mod running_time;
pub(super) mod stats_messages;
pub(super) mod video_convert;
pub(super) mod warn_once;
