//! What the shell and the Python package share. It is no part of the API, and may change in any release.

pub use crate::encoding::{decode_script, read_script};
#[cfg(feature = "dataflow")]
pub use crate::factory::{Bindings, Factory, Job, Request, Table, check_all};
pub use crate::failure::{catching, describe};
pub use crate::files::locate::file::STANDARD_INPUT;
pub use crate::files::locate::location::signs_of_a_file;
pub use crate::files::options::{READ_HELP, ReadOption};
pub use crate::files::write::geometries::with_geometries_as_text;
pub use crate::files::write::names::distinct_names;
pub use crate::files::write::terminal::printable;
pub use crate::files::write::text::{Format, print};
pub use crate::hint::{Parameter, Parameters};
#[cfg(feature = "cli")]
pub use crate::program::{TlsFiles, connect};
pub use crate::secrets::without_secrets;
pub use crate::standalone::{Settings, Standalone, parse_size, plan_text};
