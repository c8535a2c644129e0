//! All integration tests are in one binary, since each further one links DataFusion again.
#![cfg(feature = "cli")]

#[cfg(feature = "ballista")]
mod cluster;
mod data;
mod files;
mod flow;
mod implied;
mod manual;
mod memory;
mod neighbours;
mod oracle;
mod partitions;
mod partners;
mod property;
mod registration;
mod running;
mod shell;
mod sources;
mod spellings;
mod sql_files;
mod support;
#[cfg(target_os = "linux")]
mod terminal;
mod traps;
mod whole_queries;
