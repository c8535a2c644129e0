//! The right answer: DataFusion's own expression, evaluated on every pair of rows.

use std::sync::Arc;

use datafusion::arrow::array::{AsArray, RecordBatch, RecordBatchOptions, UInt32Array};
use datafusion::arrow::compute::take;
use datafusion::common::{DFSchema, JoinType, Result};
use datafusion::logical_expr::simplify::SimplifyContext;
use datafusion::optimizer::simplify_expressions::ExprSimplifier;
use datafusion::prelude::*;

/// The columns of `a`, then those of `b`.
pub fn joined_schema(a: &RecordBatch, b: &RecordBatch) -> DFSchema {
    let of = |name, table: &RecordBatch| {
        DFSchema::try_from_qualified_schema(name, &table.schema()).unwrap()
    };
    of("a", a).join(&of("b", b)).unwrap()
}

pub fn matching_pairs(
    a: &RecordBatch,
    b: &RecordBatch,
    condition: &Expr,
) -> Result<Vec<(usize, usize)>> {
    let pairs: Vec<_> = (0..a.num_rows())
        .flat_map(|left| (0..b.num_rows()).map(move |right| (left, right)))
        .collect();
    if pairs.is_empty() {
        return Ok(pairs);
    }
    let (mut fields, mut columns) = (vec![], vec![]);
    for column in condition.column_refs() {
        let is_left = column.relation == Some("a".into());
        let table = if is_left { a } else { b };
        let rows: UInt32Array =
            pairs.iter().map(|&(left, right)| if is_left { left } else { right } as u32).collect();
        columns.push(take(&table[column.name.as_str()], &rows, None)?);
        fields.push((
            column.relation.clone(),
            Arc::new(table.schema().field_with_name(&column.name)?.clone()),
        ));
    }
    let schema = Arc::new(DFSchema::new_with_metadata(fields, Default::default())?);
    let options = RecordBatchOptions::new().with_row_count(Some(pairs.len()));
    let product = RecordBatch::try_new_with_options(schema.inner().clone(), columns, &options)?;
    // Functions such as `coalesce` run only in their simplified form.
    let simplifier =
        ExprSimplifier::new(SimplifyContext::builder().with_schema(schema.clone()).build());
    let condition = simplifier.simplify(simplifier.coerce(condition.clone(), &schema)?)?;
    let physical = datafusion::physical_expr::create_physical_expr(
        &condition,
        &schema,
        &Default::default(),
        &Default::default(),
    )?;
    let passes = physical.evaluate(&product)?.into_array(pairs.len())?;
    Ok(pairs
        .into_iter()
        .zip(passes.as_boolean())
        .filter(|(_, passes)| *passes == Some(true))
        .map(|(pair, _)| pair)
        .collect())
}

/// The sorted rows of a join of the columns `id`, `label` and `list`.
pub fn expected_rows(
    join_type: JoinType,
    pairs: &[(usize, usize)],
    [a_rows, b_rows]: [usize; 2],
) -> Vec<String> {
    let text = |row: usize| format!("{row} row {row} [{row}]");
    let nulls = "NULL NULL NULL";
    let (mut a_matched, mut b_matched) = (vec![false; a_rows], vec![false; b_rows]);
    for &(left, right) in pairs {
        (a_matched[left], b_matched[right]) = (true, true);
    }
    let those = |flags: &[bool], wanted| {
        (0..flags.len()).filter(|&row| flags[row] == wanted).map(text).collect::<Vec<_>>()
    };
    let marked = |flags: &[bool]| {
        flags.iter().enumerate().map(|(row, flag)| format!("{} {flag}", text(row))).collect()
    };
    let mut rows = match join_type {
        JoinType::LeftSemi => those(&a_matched, true),
        JoinType::RightSemi => those(&b_matched, true),
        JoinType::LeftAnti => those(&a_matched, false),
        JoinType::RightAnti => those(&b_matched, false),
        JoinType::LeftMark => marked(&a_matched),
        JoinType::RightMark => marked(&b_matched),
        _ => pairs.iter().map(|&(left, right)| format!("{} {}", text(left), text(right))).collect(),
    };
    if matches!(join_type, JoinType::Left | JoinType::Full) {
        rows.extend(those(&a_matched, false).iter().map(|row| format!("{row} {nulls}")));
    }
    if matches!(join_type, JoinType::Right | JoinType::Full) {
        rows.extend(those(&b_matched, false).iter().map(|row| format!("{nulls} {row}")));
    }
    rows.sort();
    rows
}
