//! Sealing, the saving target, and reads of sealed data when nodes and chunks are lost.

mod background;
mod degraded;
mod rows;
mod saving;
mod updates;
