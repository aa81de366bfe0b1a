//! Sealing, the saving target, and reads of sealed data when nodes and chunks are lost.

mod background;
mod degraded;
mod heat;
mod rebuild;
mod recode;
pub mod rows;
mod saving;
mod scrub;
mod updates;
