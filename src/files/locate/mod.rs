//! Finds the files that a path stands for.

pub mod file;
pub mod location;
pub mod subfolders;
