//! Finds the files that a path stands for.

pub mod file;
pub mod location;
mod objects;
pub mod remote;
mod requests;
pub mod stores;
pub mod subfolders;
pub mod table_formats;
pub mod version;
