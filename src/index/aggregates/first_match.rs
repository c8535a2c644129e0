//! Finds each probe row's first match in any order of the build rows, as the least of the ranks of
//! its matches. A row's position is its rank.
//!
//! ```text
//! ON b.t <= a.t ORDER BY b.priority DESC, b.id LIMIT 1
//! ```

use datafusion::common::{Result, internal_err};

use super::inputs::ranks_in;
use super::method::Method;
use super::search::Search;
use super::states::States;
use crate::index::candidates::Cursor;
use crate::index::cursors::OneMatchCursor;
use crate::index::join_index::{BuildKeys, BuiltIndex, JoinIndex};
use crate::index::ordered::bound::Bound;
use crate::index::ordered::inequalities::Inequalities;
use crate::index::row_order::RowOrder;
use crate::index::spec::{IndexKind, KeySize, ReductionCost};
use crate::kernels::{KeyBatch, NO_GROUP, Role, Workers};

/// The index kind for a top 1 without ties, under a condition that is `bounds` and nothing else.
#[derive(Debug)]
pub(crate) struct FirstMatch {
    pub method: Method,
    pub bounds: Vec<Bound>,
    pub order: RowOrder,
}

impl IndexKind for FirstMatch {
    fn name(&self) -> &'static str {
        Inequalities::name_of(&self.bounds)
    }

    fn keys(&self, role: Role) -> Vec<usize> {
        self.bounds.iter().map(|bound| bound.keys[role]).chain(self.order.keys(role)).collect()
    }

    fn peak_bytes(&self, size: KeySize) -> usize {
        size.bytes(96 + 4 * self.method.states_per_row(size.rows)) + self.order.peak_bytes(size)
    }

    fn knows_order(&self) -> bool {
        true
    }

    fn bounds(&self) -> &[Bound] {
        &self.bounds
    }

    fn reduction_cost(&self) -> Option<ReductionCost> {
        let mut cost = self.method.with_column(self.method.cost(), false);
        cost.per_build_row += 8.0 * self.order.0.len() as f64;
        Some(cost)
    }

    fn build(&self, mut source: BuildKeys, workers: &Workers) -> Result<BuiltIndex> {
        let mut order = self.order.sorted(&source, workers)?.rows;
        let rows = order.len();
        order.retain(|&row| source.groups[row as usize] != NO_GROUP);
        let ranks = vec![States::Ranks(ranks_in(&order, rows))];
        let (search, _) = self.method.build(&self.bounds, ranks, &mut source, workers)?;
        Ok((Box::new(FirstMatchIndex { name: self.method.name(), search }), order))
    }
}

struct FirstMatchIndex {
    name: &'static str,
    search: Box<dyn Search>,
}

impl JoinIndex for FirstMatchIndex {
    fn cursor(&self, keys: &KeyBatch, groups: Vec<u32>) -> Result<Box<dyn Cursor + '_>> {
        let Some(States::Ranks(firsts)) = self.search.merge_matches(keys, &groups)?.columns.pop()
        else {
            return internal_err!("an index for the first match has lost its ranks");
        };
        // The rank of no rows is also the cursor's mark for no match.
        Ok(Box::new(OneMatchCursor::new(firsts.into_iter().map(|rank| rank.0).collect())))
    }

    fn name(&self) -> &'static str {
        self.name
    }

    fn bytes(&self) -> usize {
        self.search.bytes()
    }
}
