//! Finds the rows in a file: its delimiter, what stands above the table, and its header.

mod body;
mod comments;
pub mod delimited;
mod delimiter;
mod header;
mod long_title;
pub mod objects;
pub mod oddities;
pub mod row;
mod sheet;
pub mod source;
