//! `join` and `exists`.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::{JoinType, ScalarValue};
use datafusion::functions::expr_fn::{character_length, greatest, least, levenshtein};
use datafusion::logical_expr::{Expr, cast, lit};

use super::sides::Sides;
use crate::dataflow::fault::{At, Checked, Fault, fail};
use crate::dataflow::functions::text::without_spaces;
use crate::dataflow::scope::Scope;
use crate::dataflow::script::{Argument, Kind, Node};
use crate::dataflow::steps::step::{Outputs, Step};
use crate::dataflow::stream::{Stream, StreamColumn};
use crate::dataflow::values::convert::convert;

/// With whether it is the custom cross join.
const JOIN_TYPES: [(&str, (JoinType, bool)); 8] = [
    ("inner", (JoinType::Inner, false)),
    ("left", (JoinType::Left, false)),
    ("left_outer", (JoinType::Left, false)),
    ("right", (JoinType::Right, false)),
    ("right_outer", (JoinType::Right, false)),
    ("outer", (JoinType::Full, false)),
    ("full_outer", (JoinType::Full, false)),
    ("cross", (JoinType::Inner, true)),
];

/// Keeps a pair that lies exactly on the threshold from being lost to rounding.
const THRESHOLD_SLACK: f64 = 1e-9;

pub(crate) fn exists(step: &mut Step, inputs: Vec<Stream>) -> Checked<Outputs> {
    let negates = step.arguments.flag("negate")?.unwrap_or(false);
    let sides = Sides::new(step, inputs)?;
    let condition = step.arguments.condition()?;
    let condition = step.scope(&sides.both).condition(&condition)?;
    Ok(vec![sides.join(if negates { JoinType::LeftAnti } else { JoinType::LeftSemi }, condition)?])
}

pub(crate) fn join(step: &mut Step, inputs: Vec<Stream>) -> Checked<Outputs> {
    let (join_type, is_cross) = step.arguments.choice("joinType", &JOIN_TYPES)?;
    // The condition says whether the join is fuzzy.
    step.arguments.choice("matchType", &[("exact", ()), ("fuzzy", ())])?;
    let ignores_spaces = step.arguments.flag("ignoreSpaces")?.unwrap_or(false);
    let score_name = step.arguments.text("scoreColumn")?.filter(|name| !name.is_empty());
    let sides = Sides::new(step, inputs)?;
    let written = step.arguments.condition()?;

    let scope = step.scope(&sides.both);
    let (mut terms, mut scores) = (vec![], vec![]);
    let conjuncts = match &written.kind {
        Kind::Call(name, parts)
            if name == "and" && parts.iter().any(|part| part.clause("fuzzyCompare").is_some()) =>
        {
            parts.clone()
        }
        _ => vec![Argument::Value(written.clone())],
    };
    for conjunct in &conjuncts {
        match (conjunct, conjunct.clause("fuzzyCompare")) {
            (_, Some(arguments)) => {
                let (term, score) =
                    fuzzy_compare(arguments, ignores_spaces, &scope).at(&conjunct.span())?;
                terms.push(term);
                scores.push(score);
            }
            (Argument::Value(node), None) => terms.push(scope.condition(node)?),
            _ => return fail("expected a condition").at(&conjunct.span()),
        }
    }
    let condition = terms.into_iter().reduce(Expr::and).unwrap_or(lit(true));
    if is_cross && !sides.are_both_read_by(&condition) {
        let message = format!(
            "the condition of {} does not use both streams, so rows pair up as in a cartesian product",
            step.name()
        );
        step.warnings.push(Fault::new(message).at(written.span.clone()));
    }
    let joined = sides.join(join_type, condition)?;
    let Some(name) = score_name.filter(|_| !scores.is_empty()) else { return Ok(vec![joined]) };
    let mut columns: Vec<(StreamColumn, Expr)> = joined.unchanged();
    columns.push((step.ids.column(step.name(), &name), least(scores)));
    Ok(vec![joined.project(columns)?])
}

/// The condition, and the similarity in percent: 100 less the edits' share of the longer string.
fn fuzzy_compare(
    arguments: &[Argument],
    ignores_spaces: bool,
    scope: &Scope,
) -> Checked<(Expr, Expr)> {
    let [Argument::Value(one), Argument::Value(other), Argument::Value(threshold)] = arguments
    else {
        return fail("fuzzyCompare() takes two strings and a threshold");
    };
    let text = |node: &Node| {
        let text = convert(&scope.lower(node)?, &DataType::Utf8, None).at(&node.span)?;
        Checked::Ok(if ignores_spaces { without_spaces(text) } else { text })
    };
    let Ok(ScalarValue::Float64(Some(percent @ 0.0..=100.0))) =
        scope.constant(threshold)?.cast_to(&DataType::Float64)
    else {
        return fail("the threshold is a percentage from 0 to 100").at(&threshold.span);
    };
    let (one, other) = (text(one)?, text(other)?);
    let edits = cast(levenshtein(one.clone(), other.clone()), DataType::Float64);
    let longer =
        cast(greatest(vec![character_length(one), character_length(other)]), DataType::Float64);
    let condition =
        edits.clone().lt_eq(lit((100.0 - percent) / 100.0 + THRESHOLD_SLACK) * longer.clone());
    Ok((condition, lit(100.0) - lit(100.0) * edits / greatest(vec![longer, lit(1.0)])))
}
