//! Sealing, stripes, degraded reads and the cold store.
