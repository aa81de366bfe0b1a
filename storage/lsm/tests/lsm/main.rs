//! The engine on a simulated disk, against a simple model and against damage.

mod damage;
mod durable;
mod hot;
mod index;
mod model;
mod node;
mod pieces;
mod sealing;
mod space;
mod workload;
