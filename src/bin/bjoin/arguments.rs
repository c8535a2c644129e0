//! The command line.

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{ArgGroup, Args, Parser, Subcommand, ValueEnum};
use datafusion::prelude::SessionContext;

const BAD_USAGE: u8 = 2;

const EXAMPLES: &str = "\
Examples:
  bjoin --table hits=hits.parquet --table nets=nets.csv \\
        -c 'SELECT /*+ BROADCAST(nets) */ * FROM hits JOIN nets ON ip BETWEEN lo AND hi'
  bjoin --format csv -q -f report.sql > report.csv
  bjoin flow pricing.json --table Rides=rides.csv --table Fares=fares.csv --sink Out=priced.parquet";

/// Runs SQL on Apache DataFusion, with indexed broadcast joins and join hints.
///
/// Without -c or -f, statements are read from standard input.
#[derive(Parser)]
#[command(name = "bjoin", version, after_help = EXAMPLES, args_conflicts_with_subcommands = true)]
pub struct Arguments {
    #[command(subcommand)]
    pub command: Option<Command>,

    /// Makes a CSV, Parquet or JSON file available as a table
    #[arg(long = "table", global = true, value_name = "NAME=PATH", value_parser = parse_named_path)]
    pub tables: Vec<NamedPath>,

    /// Runs these statements
    #[arg(
        short = 'c',
        long = "command",
        value_name = "SQL",
        allow_hyphen_values = true,
        conflicts_with = "files"
    )]
    pub commands: Vec<String>,

    /// Runs the statements in this file
    #[arg(short = 'f', long = "file", value_name = "FILE")]
    pub files: Vec<PathBuf>,

    /// How results are printed
    #[arg(long, global = true, value_enum, default_value_t, ignore_case = true)]
    pub format: Format,

    /// Limits the memory that queries use, as in 512m or 2g
    #[arg(short, long, global = true, value_name = "SIZE", value_parser = parse_size)]
    pub memory_limit: Option<usize>,

    /// Leaves out the time of each statement
    #[arg(short, long, global = true)]
    pub quiet: bool,
}

#[derive(Subcommand)]
pub enum Command {
    /// Runs an Azure Data Factory data flow
    Flow(FlowArguments),
}

#[derive(Args)]
#[command(group(ArgGroup::new("output").required(true).multiple(true).args(["sinks", "preview", "explain"])))]
pub struct FlowArguments {
    /// Script text, an exported flow's JSON, or an ARM template
    pub script: PathBuf,

    /// Picks one of a template's flows
    #[arg(long, value_name = "NAME")]
    pub flow: Option<String>,

    /// Writes a sink, or any other stream, to a CSV, Parquet or JSON file
    #[arg(long = "sink", value_name = "SINK=PATH", value_parser = parse_named_path)]
    pub sinks: Vec<NamedPath>,

    /// Sets a parameter
    #[arg(long = "param", value_name = "NAME=VALUE", value_parser = parse_parameter)]
    pub parameters: Vec<(String, String)>,

    /// Prints a stream's rows
    #[arg(long, value_name = "STREAM")]
    pub preview: Option<String>,

    /// Prints at most this many rows; the inputs are still joined whole
    #[arg(long, value_name = "N", requires = "preview")]
    pub rows: Option<u32>,

    /// Prints the plan of the previewed stream, or of each sink, and runs nothing
    #[arg(long)]
    pub explain: bool,
}

#[derive(Clone, Copy, Default, ValueEnum)]
pub enum Format {
    #[default]
    Table,
    Csv,
    Tsv,
    Json,
    NdJson,
}

#[derive(Clone)]
pub struct NamedPath {
    pub name: String,
    pub path: String,
}

impl Arguments {
    /// Prints help, the version or the cause of bad usage, and then fails with the exit status.
    pub fn from_command_line() -> Result<Self, ExitCode> {
        Self::try_parse().map_err(|error| {
            if !error.use_stderr() {
                _ = error.print();
                return ExitCode::SUCCESS;
            }
            let text = error.to_string();
            let cause: Vec<&str> =
                text.lines().take_while(|line| !line.is_empty()).map(str::trim).collect();
            eprintln!("{} (see bjoin --help)", cause.join(" "));
            ExitCode::from(BAD_USAGE)
        })
    }
}

fn parse_named_path(text: &str) -> Result<NamedPath, &'static str> {
    let parts = text.split_once('=').filter(|(name, path)| !name.is_empty() && !path.is_empty());
    let (name, path) = parts.ok_or("expected NAME=PATH")?;
    Ok(NamedPath { name: name.into(), path: path.into() })
}

fn parse_parameter(text: &str) -> Result<(String, String), &'static str> {
    let (name, value) = text.split_once('=').ok_or("expected NAME=VALUE")?;
    Ok((name.trim_start_matches('$').into(), value.into()))
}

fn parse_size(text: &str) -> Result<usize, &'static str> {
    let text = text.to_ascii_uppercase();
    let size = text.strip_suffix("IB").or(text.strip_suffix('B')).unwrap_or(&text);
    let bytes = size.parse().ok().or_else(|| SessionContext::parse_capacity_limit("", size).ok());
    bytes.filter(|&bytes| bytes > 0).ok_or("expected a size above zero, such as 512m or 2g")
}
