//! The format of a `COPY … TO`, which comes from its target's name and its options.

use std::path::Path;

use datafusion::common::{Result, plan_err};
use datafusion::sql::parser::CopyToStatement;
use datafusion::sql::sqlparser::ast::Value;

use crate::files::write::draft::STANDARD_OUTPUT;
use crate::secrets::public_url;

const PACKINGS: [(&str, &str); 5] =
    [("gz", "gzip"), ("zst", "zstd"), ("zstd", "zstd"), ("bz2", "bzip2"), ("xz", "xz")];

#[derive(Clone, Copy, Debug)]
pub(super) struct Format {
    pub is_workbook: bool,
    pub is_packed: bool,
    /// Whether it is CSV or TSV.
    pub is_delimited: bool,
    /// Whether it is that, JSON or a workbook.
    pub is_text: bool,
    pub guards_formulas: bool,
}

pub(super) fn place_of(copy: &CopyToStatement, name: &str) -> Option<usize> {
    copy.options
        .iter()
        .position(|(key, _)| key.to_ascii_lowercase().trim_start_matches("format.") == name)
}

fn set_default(copy: &mut CopyToStatement, name: &str, value: &str) {
    if place_of(copy, name).is_none() {
        copy.options.push((name.into(), Value::SingleQuotedString(value.into())));
    }
}

impl Format {
    /// Also writes it into the statement, in DataFusion's words.
    pub fn settle(copy: &mut CopyToStatement, mut guards_formulas: bool) -> Result<Self> {
        let public = public_url(&copy.target);
        let name = Path::new(&public)
            .file_name()
            .unwrap_or_default()
            .to_string_lossy()
            .to_ascii_lowercase();
        let mut endings = name.rsplit('.').take(name.matches('.').count()).peekable();
        let packing = PACKINGS.iter().find(|(ending, _)| endings.next_if_eq(ending).is_some());
        let is_output = copy.target == STANDARD_OUTPUT;
        let named = copy.stored_as.as_deref().or(endings.next()).or(is_output.then_some("csv"));
        let Some(format) = named.map(str::to_ascii_lowercase) else {
            return plan_err!(
                "the name {} does not tell the format; end it in .csv, .tsv, .json, .parquet, .arrow or .xlsx, or add STORED AS CSV",
                public
            );
        };
        let own = match format.as_str() {
            "tsv" | "tab" | "psv" => {
                set_default(copy, "delimiter", if format == "psv" { "|" } else { "\t" });
                "csv"
            }
            "xlsx" | "txt" => "csv",
            "jsonl" | "ndjson" => "json",
            "pq" => "parquet",
            "feather" | "ipc" => "arrow",
            "csv" | "json" | "parquet" | "arrow" => &format,
            _ if copy.stored_as.is_some() => "",
            _ => {
                return plan_err!(
                    "COPY cannot write .{format}; it writes csv, tsv, json, parquet, arrow and xlsx"
                );
            }
        };
        let is_workbook = format == "xlsx";
        if let Some(&(_, packing)) = packing.filter(|_| matches!(own, "csv" | "json")) {
            set_default(copy, "compression", packing);
        }
        if let Some(at) = place_of(copy, "guard_formulas") {
            let Ok(wanted) = copy
                .options
                .remove(at)
                .1
                .into_string()
                .unwrap_or_default()
                .to_ascii_lowercase()
                .parse()
            else {
                return plan_err!("guard_formulas takes true or false");
            };
            guards_formulas = wanted;
        }
        if !own.is_empty() {
            copy.stored_as = Some(own.into());
        }
        let is_delimited = own == "csv" && !is_workbook;
        guards_formulas &= is_delimited;
        let is_text = matches!(own, "csv" | "json");
        Ok(Self {
            is_workbook,
            is_packed: packing.is_some(),
            is_delimited,
            is_text,
            guards_formulas,
        })
    }
}
