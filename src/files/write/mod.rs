//! Writes rows as text or to a file.

pub mod draft;
pub mod folder;
pub mod formulas;
pub mod sink;
pub mod text;
mod workbook;
