//! What is deleted stays deleted, and nothing else is.
