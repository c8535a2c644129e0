//! The extension point, through which an application indexes joins on its own functions.
//!
//! A [`JoinSupport`] is asked about each *term* of a join condition, which is a test that reads
//! both inputs. It can answer in two ways:
//!
//! - [`JoinSupport::implied`] names simpler terms that the operator indexes already.
//! - [`JoinSupport::index`] brings an index of its own, for a term or for a top k.
//!
//! Join types, hints, `OR`, equality keys, reductions, spilling and the cluster then come from the
//! operator. An error or a panic in a support fails the query that met it.
//!
//! ```
//! use std::sync::Arc;
//!
//! use datafusion::common::Result;
//! use datafusion::logical_expr::{Operator, ScalarUDF};
//! use datafusion::physical_expr::PhysicalExprRef;
//! use datafusion::physical_expr::expressions::binary;
//! use datafusion_broadcast_join::support::{JoinSupport, Sides, arguments};
//!
//! /// `divides(d, n)` takes positive numbers, and so is true only if `d <= n`.
//! #[derive(Debug)]
//! struct Divides(Arc<ScalarUDF>);
//!
//! impl JoinSupport for Divides {
//!     fn name(&self) -> &str {
//!         "divides"
//!     }
//!
//!     fn implied(&self, term: &PhysicalExprRef, sides: &Sides) -> Result<Vec<PhysicalExprRef>> {
//!         let Some([d, n]) = arguments(term, &self.0) else { return Ok(vec![]) };
//!         Ok(vec![binary(d.clone(), Operator::LtEq, n.clone(), sides.schema())?])
//!     }
//! }
//! ```

mod adapter;
mod index;
mod registry;
mod search;
mod sides;
mod solver;

use std::any::Any;
use std::collections::HashMap;
use std::fmt::Debug;
use std::sync::{Arc, LazyLock};

use datafusion::common::Result;
use datafusion::execution::SessionStateDefaults;
use datafusion::logical_expr::ScalarUDF;
use datafusion::physical_expr::{PhysicalExprRef, PhysicalSortExpr, ScalarFunctionExpr};

pub(crate) use adapter::SupportedIndex;
pub use index::{BuildRows, BuildSize, Group, Index, IndexBuilder, IndexPlan};
pub(crate) use registry::{Supports, guarded};
pub use search::{Candidates, Cursor, ProbeRows};
pub(crate) use sides::{Analysis, Compiled};
pub use sides::{Side, Sides};
pub use solver::{Limits, Solver};

/// DataFusion's own functions by name. Which of them there are depends on its features.
pub(crate) static BUILT_IN: LazyLock<HashMap<String, Arc<ScalarUDF>>> = LazyLock::new(|| {
    let functions = SessionStateDefaults::default_scalar_functions().into_iter();
    functions.map(|function| (function.name().into(), function)).collect()
});

/// Tells the planner how to index some kind of join.
///
/// Its answers must depend on nothing but the question, because a join is planned for each choice
/// of build side, and again when it spills and on each executor of a cluster.
pub trait JoinSupport: Any + Debug + Send + Sync {
    /// The name under which `EXPLAIN` shows its indexes, and by which a cluster's servers know it.
    fn name(&self) -> &str;

    /// The functions to register along with it. A name that is taken keeps its function.
    fn functions(&self) -> Vec<Arc<ScalarUDF>> {
        vec![]
    }

    /// Terms that are true for every pair of rows for which `term` is true. The term itself is
    /// still checked. The operands of a comparison must have the same type.
    ///
    /// It is asked about the terms that no index serves, and when a join is partitioned by range.
    fn implied(&self, term: &PhysicalExprRef, sides: &Sides) -> Result<Vec<PhysicalExprRef>> {
        let _ = (term, sides);
        Ok(vec![])
    }

    /// An index over the build side, if it has one for this request. The first support that has one
    /// wins.
    fn index(&self, request: Request, sides: &Sides) -> Result<Option<IndexPlan>> {
        let _ = (request, sides);
        Ok(None)
    }
}

/// What an index is wanted for.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum Request<'a> {
    /// The pairs for which this term is true. `AND` and `OR` have been taken apart. A call within it
    /// may be negated or tested for NULL, so match the whole term, or solve it with [`Sides::limits`].
    Term(&'a PhysicalExprRef),
    /// For each probe row, the first [`ProbeRows::k`] build rows in an order.
    #[non_exhaustive]
    TopK {
        /// The first key of the order.
        key: &'a PhysicalSortExpr,
        /// Whether the rows that tie with the k-th may be needed too.
        with_ties: bool,
    },
}

/// The arguments of `expr`, if it is a call of this very function, and not only of one of its name.
pub fn arguments<'a>(
    expr: &'a PhysicalExprRef,
    function: &ScalarUDF,
) -> Option<&'a [PhysicalExprRef]> {
    let call = expr.downcast_ref::<ScalarFunctionExpr>()?;
    (call.fun() == function).then(|| call.args())
}

/// Every part of an expression, the outermost first.
pub fn parts(expr: &PhysicalExprRef) -> Vec<&PhysicalExprRef> {
    let (mut all, mut next) = (vec![expr], 0);
    while let Some(&part) = all.get(next) {
        all.extend(part.children());
        next += 1;
    }
    all
}
