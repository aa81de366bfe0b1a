//! What operators really do to a database: clones, old disks, wrong clocks, bad mounts and slips of the hand.

mod deletion;
mod store;
