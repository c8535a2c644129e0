//! `COPY … TO`: the format comes from the name, and the output appears whole or not at all.

use std::path::Path;
use std::sync::Arc;

use datafusion::arrow::array::{AsArray, RecordBatch, UInt64Array};
use datafusion::arrow::datatypes::{SchemaRef, UInt64Type};
use datafusion::catalog::streaming::StreamingTable;
use datafusion::common::{Result, exec_err, plan_err};
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::dml::CopyTo;
use datafusion::logical_expr::{Expr, LogicalPlan, ident};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::PartitionStream;
use datafusion::physical_plan::{ExecutionPlan, execute_stream};
use datafusion::prelude::{DataFrame, SessionContext};
use datafusion::sql::parser::CopyToStatement;
use datafusion::sql::sqlparser::ast::Value;
use futures::TryStreamExt;
use parking_lot::Mutex;

use crate::files::locate::location::local_path;
use crate::files::locate::remote::is_remote;
use crate::files::scan::listing::url_of;
use crate::files::write::draft::{Draft, STANDARD_OUTPUT};
use crate::files::write::folder::FolderDraft;
use crate::files::write::formulas::guard_formulas;
use crate::files::write::sink::Sink;
use crate::secrets::public_url;

const PACKINGS: [(&str, &str); 5] =
    [("gz", "gzip"), ("zst", "zstd"), ("zstd", "zstd"), ("bz2", "bzip2"), ("xz", "xz")];

pub(super) struct Copying {
    output: Output,
    guards_formulas: bool,
}

enum Output {
    File(Draft),
    Workbook(Draft),
    Folder(FolderDraft),
}

fn place_of(copy: &CopyToStatement, name: &str) -> Option<usize> {
    copy.options
        .iter()
        .position(|(key, _)| key.to_ascii_lowercase().trim_start_matches("format.") == name)
}

fn set_default(copy: &mut CopyToStatement, name: &str, value: &str) {
    if place_of(copy, name).is_none() {
        copy.options.push((name.into(), Value::SingleQuotedString(value.into())));
    }
}

impl Copying {
    /// Points the statement at a draft.
    pub fn prepare(
        copy: &mut CopyToStatement,
        mut guards_formulas: bool,
        runtime: &RuntimeEnv,
    ) -> Result<Self> {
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
                copy.target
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
        let path = local_path(&public)?;
        let is_device = path.metadata().is_ok_and(|it| !it.is_file() && !it.is_dir());
        let is_named_as_file = match place_of(copy, "single_file_output") {
            Some(at) => copy.options[at].1.to_string().to_ascii_lowercase().contains("true"),
            None => path.extension().is_some() || path.exists(),
        };
        let is_file = is_output
            || is_device
            || is_named_as_file
                && copy.partitioned_by.is_empty()
                && !copy.target.ends_with('/')
                && !path.is_dir();
        if is_workbook && (!is_file || packing.is_some() || !copy.options.is_empty()) {
            return plan_err!("a workbook is one plain file, and takes no options");
        }
        let output = if is_file {
            path.parent()
                .filter(|_| !is_remote(&public))
                .map_or(Ok(()), std::fs::create_dir_all)?;
            let draft = Draft::create(&copy.target, runtime)?;
            copy.target = url_of(draft.path())?.to_string();
            if is_workbook { Output::Workbook(draft) } else { Output::File(draft) }
        } else {
            let draft = FolderDraft::create(&copy.target, runtime)?;
            copy.target = url_of(draft.path())?.to_string();
            Output::Folder(draft)
        };
        Ok(Self { output, guards_formulas: guards_formulas && own == "csv" && !is_workbook })
    }

    /// Gives the number of rows, unless they go where that would.
    pub async fn run(self, context: &SessionContext, plan: LogicalPlan) -> Result<DataFrame> {
        let LogicalPlan::Copy(mut copy) = plan else {
            return context.execute_logical_plan(plan).await;
        };
        let (input, schema) =
            (Arc::unwrap_or_clone(copy.input), Arc::clone(copy.output_schema.inner()));
        copy.input = Arc::new(if self.guards_formulas { guard_formulas(input)? } else { input });
        let unshared = |target: &Path| {
            exec_err!(
                "the executors do not share the folder of {} with this machine",
                target.display()
            )
        };
        let count = match self.output {
            Output::Workbook(draft) => {
                let is_output = draft.target() == Path::new(STANDARD_OUTPUT);
                let count =
                    write_workbook(context, Arc::unwrap_or_clone(copy.input), draft).await?;
                (!is_output).then_some(count)
            }
            Output::File(draft) => {
                let is_output = draft.target() == Path::new(STANDARD_OUTPUT);
                let count = write(context, copy, draft.is_temporary()).await?;
                if count > 0 && draft.path().metadata()?.len() == 0 {
                    return unshared(draft.target());
                }
                draft.put_in_place().await?;
                (!is_output).then_some(count)
            }
            Output::Folder(draft) => {
                let count = write(context, copy, draft.is_temporary()).await?;
                if count > 0 && draft.path().read_dir()?.next().is_none() {
                    return unshared(draft.target());
                }
                draft.put_in_place().await?;
                Some(count)
            }
        };
        let Some(count) = count else { return context.read_empty() };
        let counts = Arc::new(UInt64Array::from(vec![count]));
        context.read_batch(RecordBatch::try_new(schema, vec![counts])?)
    }
}

/// Returns the number of rows.
async fn write(context: &SessionContext, mut copy: CopyTo, is_local: bool) -> Result<u64> {
    if is_local {
        copy.input = Arc::new(on_this_machine(context, Arc::unwrap_or_clone(copy.input)).await?);
    }
    let counts = context.execute_logical_plan(LogicalPlan::Copy(copy)).await?.collect().await?;
    Ok(counts.iter().flat_map(|batch| batch.column(0).as_primitive::<UInt64Type>().values()).sum())
}

async fn write_workbook(context: &SessionContext, rows: LogicalPlan, draft: Draft) -> Result<u64> {
    let rows = context.execute_logical_plan(rows).await?.execute_stream().await?;
    let (count, mut sink) = (Arc::new(Mutex::new(0)), Sink::workbook(draft));
    let (columns, counter) = (rows.schema(), Arc::clone(&count));
    let rows = rows.inspect_ok(move |batch| *counter.lock() += batch.num_rows() as u64);
    sink.write(Box::pin(RecordBatchStreamAdapter::new(columns, rows))).await?;
    sink.put_in_place().await?;
    Ok(*count.lock())
}

/// The same rows, in a plan that a cluster's client runs itself.
async fn on_this_machine(context: &SessionContext, plan: LogicalPlan) -> Result<LogicalPlan> {
    let columns = plan
        .schema()
        .iter()
        .enumerate()
        .map(|(at, (table, field))| {
            ident(at.to_string()).alias_qualified(table.cloned(), field.name())
        })
        .collect::<Vec<_>>();
    let numbered = plan
        .schema()
        .columns()
        .into_iter()
        .enumerate()
        .map(|(at, column)| Expr::from(column).alias(at.to_string()))
        .collect::<Vec<_>>();
    let rows =
        context.execute_logical_plan(plan).await?.select(numbered)?.create_physical_plan().await?;
    let table =
        StreamingTable::try_new(rows.schema(), vec![Arc::new(Computed(rows.schema(), rows))])?;
    Ok(context.read_table(Arc::new(table))?.select(columns)?.into_unoptimized_plan())
}

#[derive(Debug)]
struct Computed(SchemaRef, Arc<dyn ExecutionPlan>);

impl PartitionStream for Computed {
    fn schema(&self) -> &SchemaRef {
        &self.0
    }

    fn execute(&self, context: Arc<TaskContext>) -> SendableRecordBatchStream {
        let rows =
            futures::stream::iter([execute_stream(Arc::clone(&self.1), context)]).try_flatten();
        Box::pin(RecordBatchStreamAdapter::new(Arc::clone(&self.0), rows))
    }
}
