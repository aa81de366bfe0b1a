//! Clock, randomness, disk and network, real and simulated.
