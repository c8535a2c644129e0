//! All integration tests are in one binary, since each further one links DataFusion again.

mod data;
mod oracle;
mod property;
mod spellings;
mod support;
