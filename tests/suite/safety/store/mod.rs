//! The cold store's fence, its delayed deletion, and its faults.
