//! A node put together.
