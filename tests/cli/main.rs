//! The `vgcs` program on files, as its users run it.

#[path = "../support/mod.rs"]
mod support;

mod bad_input;
mod browser;
mod docs;
mod expectations;
mod forms;
mod group_calls;
mod layers;
mod lines;
mod register;
mod rendering;
