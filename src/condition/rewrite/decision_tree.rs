//! Splits any logic over comparisons into branches that no pair satisfies twice, by a decision tree
//! on its truth table. Aggregates over such branches simply add up.
//!
//! ```text
//! t < u OR (t = u AND i <= j)                ─┐
//! t <= u AND NOT (t = u AND i > j)            ├─►  [t < u], [t = u, i <= j]
//! CASE WHEN t = u THEN i <= j ELSE t < u END ─┘
//! ```
//!
//! Two keys are less, equal, greater or not comparable, because of a NULL. DataFusion evaluates the
//! terms for every combination of those outcomes, so their spelling does not matter.
//!
//! A branch tests a pair of keys only where the terms cannot be true with a NULL in it. So on a pair
//! of rows that passes the terms, no branch evaluates a key that the terms have left alone.

use std::cmp::Ordering;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, BooleanArray, RecordBatch};
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_expr::expressions::{BinaryExpr, Column};

use super::dnf::Branches;
use crate::condition::evaluate::evaluate;
use crate::condition::predicate::Predicate;
use crate::condition::scope::{Reads, Scope};
use crate::condition::spelling::binary;
use crate::kernels::{PerRole, Role, is_ordered};

/// The truth table has four to the power of this many rows.
const MAX_KEYS: usize = 4;
const MAX_BRANCHES: usize = 6;
/// How a build key can compare with a probe key.
const OUTCOMES: [Option<Ordering>; 4] =
    [Some(Ordering::Less), Some(Ordering::Equal), Some(Ordering::Greater), None];

/// Tests of a key, each as its number and its operator.
type Path = Vec<(usize, Operator)>;

/// The test that an operator makes of an outcome, if it is a plain comparison.
fn test_of(operator: Operator) -> Option<fn(Ordering) -> bool> {
    Some(match operator {
        Operator::Lt => Ordering::is_lt,
        Operator::LtEq => Ordering::is_le,
        Operator::Eq => Ordering::is_eq,
        Operator::NotEq => Ordering::is_ne,
        Operator::GtEq => Ordering::is_ge,
        Operator::Gt => Ordering::is_gt,
        _ => return None,
    })
}

/// The keys of a comparison between the sides, and its operator with the build key first.
fn comparison(
    expr: &PhysicalExprRef,
    scope: &Scope,
) -> Option<(PerRole<PhysicalExprRef>, Operator)> {
    let compared = expr.downcast_ref::<BinaryExpr>().filter(|own| test_of(*own.op()).is_some())?;
    let (keys, first) = scope.opposed(compared.left(), compared.right())?;
    let operator = if first == Role::Build { *compared.op() } else { compared.op().swap()? };
    let keys = PerRole { build: Arc::clone(keys.build), probe: Arc::clone(keys.probe) };
    is_ordered(&scope.data_type(&keys.build)?).then_some((keys, operator))
}

/// Returns the fewest disjoint branches whose `OR` is the `AND` of `terms`, or `None` if those read
/// the rows in any other way than through comparisons.
pub(crate) fn disjoint_branches(terms: &[Predicate], scope: &Scope) -> Option<Branches> {
    let all = Predicate::All(terms.to_vec());
    (all.reads(scope) == Reads::Both).then_some(())?;
    let (mut keys, mut comparisons, mut reads_more) = (vec![], vec![], false);
    let on_table = all.to_expr().transform_down(|part| {
        let Some((own, operator)) = comparison(&part, scope) else {
            reads_more |= part.is::<Column>();
            return Ok(Transformed::no(part));
        };
        let is_same = |known: &PerRole<PhysicalExprRef>| {
            known.build.eq(&own.build) && known.probe.eq(&own.probe)
        };
        let key = keys.iter().position(is_same).unwrap_or(keys.len());
        keys.extend((key == keys.len()).then_some(own));
        comparisons.push((key, operator));
        let column = Arc::new(Column::new("comparison", comparisons.len() - 1));
        Ok(Transformed::new(column as PhysicalExprRef, true, TreeNodeRecursion::Jump))
    });
    if reads_more || keys.len() > MAX_KEYS {
        return None;
    }
    let rows = 0..OUTCOMES.len().pow(keys.len() as u32);
    let column = |&(key, operator): &(usize, Operator)| {
        let results =
            rows.clone().map(|row| Some(test_of(operator)?(OUTCOMES[outcome(row, key)]?)));
        ("comparison", Arc::new(BooleanArray::from_iter(results)) as ArrayRef)
    };
    let table = RecordBatch::try_from_iter(comparisons.iter().map(column)).ok()?;
    let results = evaluate(&on_table.ok()?.data, &table).ok()?;
    let is_true = Vec::from_iter(results.as_boolean_opt()?.iter().map(|one| one == Some(true)));
    let paths = true_paths(&is_true, &Vec::from_iter(rows), &Vec::from_iter(0..keys.len()))?;
    let test = |(key, operator): (usize, Operator)| {
        Predicate::Leaf(binary(&keys[key].build, operator, &keys[key].probe))
    };
    (1..=MAX_BRANCHES)
        .contains(&paths.len())
        .then(|| paths.into_iter().map(|path| path.into_iter().map(test).collect()).collect())
}

/// The outcome of a key in a row of the truth table, as its place in `OUTCOMES`.
fn outcome(row: usize, key: usize) -> usize {
    row / OUTCOMES.len().pow(key as u32) % OUTCOMES.len()
}

/// The paths to the true leaves of the smallest tree for these rows of the table, in which only the
/// `open` keys vary. `None` if every tree would need a test for NULL.
fn true_paths(is_true: &[bool], rows: &[usize], open: &[usize]) -> Option<Vec<Path>> {
    if rows.iter().all(|&row| is_true[row] == is_true[rows[0]]) {
        return Some(vec![vec![]; usize::from(is_true[rows[0]])]);
    }
    let starting_with = |&key: &usize| {
        let rest = Vec::from_iter(open.iter().copied().filter(|&other| other != key));
        let [less, equal, greater, null] = [0, 1, 2, 3].map(|own| {
            let rows = rows.iter().copied().filter(|&row| outcome(row, key) == own);
            true_paths(is_true, &Vec::from_iter(rows), &rest)
        });
        null.filter(Vec::is_empty)?;
        let (less, equal, greater) = (less?, equal?, greater?);
        let subtrees = if less == equal {
            vec![(Operator::LtEq, less), (Operator::Gt, greater)]
        } else if equal == greater {
            vec![(Operator::Lt, less), (Operator::GtEq, greater)]
        } else {
            vec![(Operator::Lt, less), (Operator::Eq, equal), (Operator::Gt, greater)]
        };
        let paths = subtrees.into_iter().flat_map(|(operator, paths)| {
            paths.into_iter().map(move |path| [vec![(key, operator)], path].concat())
        });
        Some(Vec::from_iter(paths))
    };
    open.iter().filter_map(starting_with).min_by_key(Vec::len)
}
