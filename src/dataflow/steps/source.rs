//! `source`: a table of the session, read as the script declares it.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::common::{Column, ExprSchema, ScalarValue};
use datafusion::logical_expr::{Expr, LogicalPlan, cast, lit};

use super::arguments::{Arguments, declarations};
use super::step::{Outputs, Step};
use crate::dataflow::constants::Constants;
use crate::dataflow::fault::{At, Checked, Fault, fail};
use crate::dataflow::script::{Declared, Script};
use crate::dataflow::stream::{Ids, Stream, StreamColumn};
use crate::dataflow::values::convert::convert;

/// They say how the table that is bound to the source was made.
const MAKING_DATA: [&str; 4] = ["query", "procedureName", "enableCdc", "enableNativeCdc"];
/// Those that only a reader of files can follow, with its names for them.
const OF_FILES: [(&str, &str); 14] = [
    ("rowUrlColumn", "path_column"),
    ("partitionRootPath", "partition_root"),
    ("columnDelimiter", "delimiter"),
    ("quoteChar", "quote"),
    ("escapeChar", "escape"),
    ("encodingName", "encoding"),
    ("columnNamesAsHeader", "header"),
    ("firstRowAsHeader", "header"),
    ("skipLines", "skip"),
    ("nullValue", "null"),
    ("sheetName", "sheet"),
    ("sheetIndex", "sheet_index"),
    ("range", "range"),
    ("versionAsOf", "version"),
];

pub(in crate::dataflow) fn read_options(
    constants: &Constants,
    source: &str,
) -> Checked<Vec<String>> {
    let script = constants.script;
    let Some(step) = script.find(source) else { return Ok(vec![]) };
    let mut arguments = Arguments::new(script.arguments(&script.statements[step])?, constants);
    let infers = arguments.flag("inferDriftedColumnTypes")?.unwrap_or(false);
    let mut options = vec![format!("infer={infers}")];
    for (name, own) in OF_FILES {
        let Some(value) = arguments.option(name) else { continue };
        let value = constants.scope().constant(&value)?;
        let text = if value.is_null() { String::new() } else { value.to_string() };
        let text = match (own, text.as_str()) {
            ("escape", "\\") => "backslash",
            ("escape", _) | ("quote" | "delimiter", "") => "none",
            (_, "") | ("skip", "0") => continue,
            ("sheet_index", "-1") => continue,
            ("encoding", text) => text.trim_end_matches(" without BOM"),
            (_, text) => text,
        };
        options.push(format!("{own}={text}"));
    }
    Ok(options)
}

/// The service calls the columns of a file without a header `_col0_`, `_col1_` and so on.
fn place_by_name(name: &str) -> Option<usize> {
    name.strip_prefix("_col")?.strip_suffix('_')?.parse().ok()
}

pub(in crate::dataflow) fn declared_schema(
    script: &Script,
    source: &str,
) -> Checked<Option<SchemaRef>> {
    let statement = script.find(source).map(|step| &script.statements[step]);
    let Some(statement) = statement.filter(|statement| statement.kind == "source") else {
        return Ok(None);
    };
    let arguments = script.arguments(statement)?;
    let declared = declarations(
        arguments.iter().find_map(|argument| argument.clause("output")).unwrap_or_default(),
    )?;
    let fields: Vec<Field> = declared
        .into_iter()
        .map(|column| {
            let format = column.format.map(|format| ("format".to_owned(), format));
            Field::new(column.name, column.data_type, true)
                .with_metadata(format.into_iter().collect())
        })
        .collect();
    Ok((!fields.is_empty()).then(|| Arc::new(Schema::new(fields))))
}

/// A table's columns under their own names and types.
pub(super) fn whole_table(name: &str, table: &LogicalPlan, ids: &mut Ids) -> Checked<Stream> {
    let columns = table
        .schema()
        .columns()
        .into_iter()
        .map(|column| (ids.column(name, &column.name), Expr::Column(column)));
    Stream::new(table.clone()).project(columns.collect())
}

pub(super) fn source(step: &mut Step, _: Vec<Stream>) -> Checked<Outputs> {
    let name = step.name();
    let mut declared = step.arguments.declarations()?;
    let allows_drift = step.arguments.flag("allowSchemaDrift")?.unwrap_or(false);
    let validates = step.arguments.flag("validateSchema")?.unwrap_or(false);
    let limit = step.arguments.option("limit");
    if step.arguments.turned_on("timestampAsOf").is_some() {
        step.warn(format!(
            "timestampAsOf is not followed; --read {name}.version=N picks a version"
        ));
    }
    let made_by: Vec<&str> = MAKING_DATA
        .into_iter()
        .filter(|option| step.arguments.turned_on(option).is_some())
        .collect();
    if !made_by.is_empty() {
        step.warn(format!(
            "{} is not run: the table that is bound to {name} is taken for its result",
            made_by.join(" with ")
        ));
    }
    let has_folders = step.arguments.turned_on("partitionRootPath").is_some();
    let id = (step.arguments.flag("systemColumns")? == Some(true)).then(|| "id".to_owned());
    let added = step
        .arguments
        .text("rowUrlColumn")?
        .filter(|column| !column.is_empty())
        .into_iter()
        .chain(id);
    let added: Vec<String> = added
        .filter(|added| {
            !declared.is_empty()
                && declared.iter().all(|column| !column.name.eq_ignore_ascii_case(added))
        })
        .collect();
    declared.extend(added.into_iter().map(|name| Declared {
        name,
        data_type: DataType::Utf8,
        format: None,
        span: step.statement.span.clone(),
    }));
    step.arguments.skip_options();
    let unbound =
        || Fault::new(format!("no table is bound to the source '{name}'; use --table {name}=PATH"));
    let mut stream = Stream::new(step.tables.get(name).ok_or_else(unbound)?.clone());
    if let Some(limit) = limit {
        let rows = step.constants.scope().constant(&limit)?.cast_to(&DataType::UInt32);
        let Ok(ScalarValue::UInt32(Some(rows))) = rows else {
            return fail("expected a number of rows").at(&limit.span);
        };
        stream.plan = stream.builder().limit(0, Some(rows as usize))?.build()?;
    }

    let mut unused = stream.plan.schema().columns();
    let headers =
        unused.iter().map(|column| format!("'{}'", column.name)).collect::<Vec<_>>().join(", ");
    let mut found = vec![None; declared.len()];
    let comparisons: [fn(&str, &str) -> bool; 3] = [
        |a, b| a == b,
        |a, b| a.trim().to_lowercase() == b.trim().to_lowercase(),
        |own, wanted| {
            place_by_name(wanted)
                .is_some_and(|at| own == format!("column_{}", at.saturating_add(1)))
        },
    ];
    for is_same in comparisons {
        for (place, wanted) in found.iter_mut().zip(&declared).filter(|(place, _)| place.is_none())
        {
            *place = unused
                .iter()
                .position(|column| is_same(&column.name, &wanted.name))
                .map(|at| unused.remove(at));
        }
    }
    let has_none = found.iter().all(Option::is_none);
    let mut columns = vec![];
    for (found, Declared { name: wanted, data_type, format, span }) in
        found.into_iter().zip(&declared)
    {
        let missing = || {
            Fault::new(format!("the data of {name} has no column '{wanted}', only {headers}"))
                .at(span.clone())
        };
        let expr = match found {
            Some(column) => {
                let value = step.scope(&stream).typed(Expr::Column(column))?;
                // A file's structures may have more fields than are declared, or fewer.
                let is_kept = value.data_type.is_nested() && data_type.is_nested();
                if is_kept {
                    value.expr
                } else {
                    convert(&value, data_type, format.as_deref()).at(span)?
                }
            }
            None if validates || has_none => return Err(missing()),
            None => {
                step.warnings.push(missing());
                cast(lit(ScalarValue::Null), data_type.clone())
            }
        };
        columns.push((step.ids.column(name, wanted), expr));
    }
    // The readers give a folder's label as a dictionary.
    let is_label = |column: &Column| {
        has_folders
            && matches!(stream.plan.schema().data_type(column), Ok(DataType::Dictionary(..)))
    };
    for column in
        unused.into_iter().filter(|column| allows_drift || declared.is_empty() || is_label(column))
    {
        let drifted = StreamColumn {
            is_drifted: !declared.is_empty(),
            ..step.ids.column(name, &column.name)
        };
        columns.push((drifted, Expr::Column(column)));
    }
    Ok(vec![stream.project(columns)?])
}
