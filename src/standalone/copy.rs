//! `COPY … TO`, whose output appears whole or not at all.

use std::fs::File;
use std::io::Write;
use std::path::Path;
use std::sync::Arc;

use crate::failure::FAILED_WRITE;
use datafusion::arrow::array::{AsArray, RecordBatch, UInt64Array};
use datafusion::arrow::datatypes::UInt64Type;
use datafusion::common::DataFusionError;
use datafusion::common::{Result, exec_err, plan_err};
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::prelude::{DataFrame, SessionContext};
use datafusion::sql::parser::CopyToStatement;
use futures::TryStreamExt;
use parking_lot::Mutex;

use super::copy_format::{Format, place_of};
use super::copy_rows::with_writable_rows;
use crate::files::locate::location::local_path;
use crate::files::locate::remote::is_remote;
use crate::files::scan::listing::url_of;
use crate::files::write::draft::{Draft, STANDARD_OUTPUT};
use crate::files::write::folder::FolderDraft;
use crate::files::write::sink::Sink;
use crate::secrets::public_url;

pub(super) struct Copying {
    output: Output,
    format: Format,
}

enum Output {
    File(Draft),
    Folder(FolderDraft),
}

impl Copying {
    /// Points the statement at a draft.
    pub fn prepare(
        copy: &mut CopyToStatement,
        format: Format,
        runtime: &RuntimeEnv,
    ) -> Result<Self> {
        let (public, is_output) = (public_url(&copy.target), copy.target == STANDARD_OUTPUT);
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
        if format.is_workbook && (!is_file || format.is_packed || !copy.options.is_empty()) {
            return plan_err!("a workbook is one plain file, and takes no options");
        }
        let output = if is_file {
            path.parent()
                .filter(|_| !is_remote(&public))
                .map_or(Ok(()), std::fs::create_dir_all)?;
            let draft = Draft::create(&copy.target, runtime)?;
            copy.target = url_of(draft.path())?.to_string();
            Output::File(draft)
        } else {
            let draft = FolderDraft::create(&copy.target, runtime)?;
            copy.target = url_of(draft.path())?.to_string();
            Output::Folder(draft)
        };
        Ok(Self { output, format })
    }

    /// Gives the number of rows, unless they go where that would. `EXPLAIN ANALYZE` gives its plan.
    pub async fn run(self, context: &SessionContext, plan: LogicalPlan) -> Result<DataFrame> {
        let (copy, analyze) = match plan {
            LogicalPlan::Analyze(analyze) => ((*analyze.input).clone(), Some(analyze)),
            other => (other, None),
        };
        let LogicalPlan::Copy(copy) = copy else { return plan_err!("expected a COPY") };
        let (schema, is_analyzed) = (Arc::clone(copy.output_schema.inner()), analyze.is_some());
        let (target, is_local) = match &self.output {
            Output::File(draft) => (draft.target().to_owned(), draft.is_temporary()),
            Output::Folder(draft) => (draft.target().to_owned(), draft.is_temporary()),
        };
        let report = match self.output {
            Output::File(_) if self.format.is_workbook && is_analyzed => {
                return plan_err!("a workbook's COPY has no plan; explain its query instead");
            }
            Output::File(draft) if self.format.is_workbook => {
                let count =
                    write_workbook(context, Arc::unwrap_or_clone(copy.input), draft).await?;
                vec![RecordBatch::try_new(schema, vec![Arc::new(UInt64Array::from(vec![count]))])?]
            }
            output => {
                let copy = with_writable_rows(context, copy, self.format, is_local).await?;
                let mut plan = LogicalPlan::Copy(copy);
                if let Some(mut analyze) = analyze {
                    analyze.input = Arc::new(plan);
                    plan = LogicalPlan::Analyze(analyze);
                }
                let report = context.execute_logical_plan(plan).await?.collect().await;
                let report = report.map_err(|cause| output.with_lost_cause(cause))?;
                if has_rows(&report) && output.is_empty()? {
                    let target = target.display();
                    return exec_err!(
                        "the executors do not share the folder of {target} with this machine"
                    );
                }
                output.put_in_place().await?;
                report
            }
        };
        match target == Path::new(STANDARD_OUTPUT) && !is_analyzed {
            true => context.read_empty(),
            false => context.read_batches(report),
        }
    }
}

impl Output {
    /// DataFusion's writers of text do not say why a write failed, so this tries one more.
    fn with_lost_cause(&self, error: DataFusionError) -> DataFusionError {
        if !error.to_string().contains(FAILED_WRITE) {
            return error;
        }
        let file = match self {
            Self::File(draft) if draft.is_temporary() => {
                File::options().append(true).open(draft.path())
            }
            Self::File(_) => return error,
            Self::Folder(draft) => tempfile::tempfile_in(draft.path()),
        };
        file.and_then(|mut file| file.write_all(&[0; 1 << 16])).err().map_or(error, Into::into)
    }

    fn is_empty(&self) -> Result<bool> {
        Ok(match self {
            Self::File(draft) => draft.path().metadata()?.len() == 0,
            Self::Folder(draft) => draft.path().read_dir()?.next().is_none(),
        })
    }

    async fn put_in_place(self) -> Result<()> {
        match self {
            Self::File(draft) => draft.put_in_place().await,
            Self::Folder(draft) => draft.put_in_place().await,
        }
    }
}

fn has_rows(report: &[RecordBatch]) -> bool {
    let counts = report.iter().filter_map(|batch| batch.column(0).as_primitive_opt::<UInt64Type>());
    counts.flat_map(|counts| counts.values()).any(|&count| count > 0)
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
