//! Makes tables, with DataFusion's readers where they get a file right, and else with our own.

mod arrow_lengths;
mod clean;
pub mod columnar;
#[cfg(feature = "delta")]
pub mod delta;
mod foreign;
#[cfg(feature = "shapes")]
pub mod geojson;
#[cfg(feature = "shapes")]
mod geoparquet;
mod grammar;
pub mod grid;
pub mod json;
mod line_matcher;
pub mod listing;
pub mod opened;
mod reader;
