//! The model's laws, its byte forms and the catalog's rules.

mod catalog;
mod codec;
mod generate;
mod merge;
mod pages;
