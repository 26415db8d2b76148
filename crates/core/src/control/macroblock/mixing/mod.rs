//! Lin, Liou and Chen's rate control for multipoint transcoding. Equation numbers are the paper's.
//!
//! The mosaic assigns participants to tiles and measures their activity. Skipping depends on what
//! an encoder last coded, so the policy runs in each encoder, as an [`Allocator`].

mod activity;
mod allocator;
mod classes;
mod field;
mod layout;
mod rect;
mod tile_assignment;
mod weighted;
mod window;

pub use activity::Activity;
pub use allocator::{AllocationHints, Allocator};
pub use field::{Displacement, MotionField};
pub use layout::{Layout, Policy, Region, Tile};
pub use rect::{MACROBLOCK_SIZE, Rect};
pub use tile_assignment::{Arrangement, TileAssignment, fit_to_cell};
pub use window::TileStats;
