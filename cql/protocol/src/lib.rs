//! Frames and messages of the native protocol.
