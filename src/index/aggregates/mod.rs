//! Computes aggregates over each probe row's matches, without listing the matches.
//!
//! The build rows' partial states (`states`, `inputs`) are merged ahead, in a structure that suits
//! the inequalities, so that a probe row needs only a few of the merged ones:
//!
//! ```text
//! bounds on one key                       sorted       prefix sums, or a sparse table
//! an overlap, with counts and exact sums  intervals    prefix sums by start and by end
//! one inequality on each of two keys      range_tree   a range tree
//! ```
//!
//! `subgroups` adds `GROUP BY` keys of the build side. `first_match` finds a top 1 with the same
//! structures, as the least of the matches' ranks.

pub(crate) mod first_match;
pub(crate) mod inputs;
mod intervals;
pub(crate) mod method;
mod range_tree;
mod search;
mod sorted;
mod states;
mod subgroups;

use std::ops::Range;

use datafusion::common::Result;

use super::candidates::{Candidates, Cursor, Demand, PartialAggregates};
use super::join_index::{BuildKeys, BuiltIndex, JoinIndex};
use super::ordered::bound::Bound;
use super::ordered::inequalities::Inequalities;
use super::spec::{IndexKind, KeySize, ReductionCost};
use crate::kernels::{KeyBatch, NO_GROUP, Role, Workers, bits_where};
use crate::tuning::Threshold;
use inputs::{AggregateInput, Decoder, Summary};
use method::Method;
use search::Search;
use subgroups::Subgroups;

/// The most searches whose results are handed over together.
const SEARCHES_PER_STEP: Threshold = Threshold::new(8192, 16);
/// They are fewer if their least or greatest strings could take more than this.
const BYTES_PER_STEP: usize = 16 << 20;

/// The index kind that gives aggregates over the rows that pass `bounds`, in place of the rows.
#[derive(Debug)]
pub(crate) struct RangeAggregates {
    pub method: Method,
    pub bounds: Vec<Bound>,
    pub inputs: Vec<AggregateInput>,
    /// The `GROUP BY` keys of the build side.
    pub group_keys: Vec<usize>,
}

impl IndexKind for RangeAggregates {
    fn name(&self) -> &'static str {
        Inequalities::name_of(&self.bounds)
    }

    fn keys(&self, role: Role) -> Vec<usize> {
        let values = self.inputs.iter().map(|input| input.key).chain(self.group_keys.clone());
        let values = values.filter(|_| role == Role::Build);
        self.bounds.iter().map(|bound| bound.keys[role]).chain(values).collect()
    }

    fn peak_bytes(&self, size: KeySize) -> usize {
        let copies = self.method.states_per_row(size.rows);
        let of_input = |input: &AggregateInput| match input.summary {
            Summary::Least | Summary::Greatest => 48 + copies * input.state_bytes(),
            _ => copies * input.state_bytes(),
        };
        size.bytes(
            96 + self.inputs.iter().map(of_input).sum::<usize>() + 48 * self.group_keys.len(),
        )
    }

    fn bounds(&self) -> &[Bound] {
        &self.bounds
    }

    fn reduction_cost(&self) -> Option<ReductionCost> {
        let cost = self.inputs.iter().fold(self.method.cost(), |cost, input| {
            let of_ranks = match input.summary {
                Summary::Least | Summary::Greatest => method::ranking_cost(&input.data_type),
                _ => 0.0,
            };
            let mut cost = self.method.with_column(cost, input.is_exact_sum());
            cost.per_build_row += of_ranks;
            cost
        });
        Some(cost)
    }

    fn build(&self, mut source: BuildKeys, workers: &Workers) -> Result<BuiltIndex> {
        let group_count = source.group_count;
        let subgroups = (!self.group_keys.is_empty())
            .then(|| Subgroups::split(&self.group_keys, &mut source, workers));
        let mut subgroups = subgroups.transpose()?;
        let encoded = workers
            .map(self.inputs.iter().collect(), &|input, workers| input.encode(&source, workers))?;
        let (decoders, columns): (Vec<Decoder>, Vec<_>) = encoded.into_iter().unzip();
        let columns = columns.into_iter().flatten().collect();
        let (search, left_out) = self.method.build(&self.bounds, columns, &mut source, workers)?;

        let (groups, mut order, mut others) = (std::mem::take(&mut source.groups), vec![], None);
        if !left_out.is_empty() {
            (source.groups, source.group_count) = (vec![NO_GROUP; groups.len()], group_count);
            for (row, group) in left_out {
                source.groups[row as usize] =
                    subgroups.as_ref().map_or(group, |own| own.parents[group as usize]);
            }
            let plain = Inequalities { bounds: self.bounds.clone(), bands: vec![] };
            let built = plain.build(source, workers)?;
            (others, order) = (Some(built.0), built.1);
        }
        let first_merged = order.len();
        order.extend(bits_where(&groups, |group| group != NO_GROUP).set_indices_u32());
        if let Some(subgroups) = &mut subgroups {
            for (&row, position) in order.iter().zip(0..).skip(first_merged) {
                subgroups.representatives[groups[row as usize] as usize] = position;
            }
        }
        let longest: usize = decoders.iter().map(Decoder::longest).sum();
        let index = AggregateIndex {
            name: self.method.name(),
            search,
            probe_keys: self.keys(Role::Probe),
            decoders,
            subgroups,
            others,
            step: (BYTES_PER_STEP / longest.max(1)).clamp(1, SEARCHES_PER_STEP.get()),
        };
        Ok((Box::new(index), order))
    }
}

struct AggregateIndex {
    name: &'static str,
    search: Box<dyn Search>,
    probe_keys: Vec<usize>,
    decoders: Vec<Decoder>,
    subgroups: Option<Subgroups>,
    /// An ordinary index over the rows that the structure cannot take. It gives candidates.
    others: Option<Box<dyn JoinIndex>>,
    /// The most searches in one step.
    step: usize,
}

impl JoinIndex for AggregateIndex {
    fn cursor(&self, keys: &KeyBatch, groups: Vec<u32>) -> Result<Box<dyn Cursor + '_>> {
        let others = self.others.as_ref().map(|others| others.cursor(keys, groups.clone()));
        let (keys, others) = (keys.clone(), others.transpose()?);
        Ok(Box::new(AggregateCursor { index: self, keys, groups, next_row: 0, open: 0..0, others }))
    }

    fn name(&self) -> &'static str {
        self.name
    }

    fn bytes(&self) -> usize {
        self.search.bytes()
            + self.decoders.iter().map(Decoder::bytes).sum::<usize>()
            + self.subgroups.as_ref().map_or(0, Subgroups::bytes)
            + self.others.as_ref().map_or(0, |others| others.bytes())
    }
}

struct AggregateCursor<'a> {
    index: &'a AggregateIndex,
    keys: KeyBatch,
    groups: Vec<u32>,
    next_row: usize,
    /// The subgroups that the row before `next_row` has yet to be searched in.
    open: Range<u32>,
    others: Option<Box<dyn Cursor + 'a>>,
}

impl AggregateCursor<'_> {
    /// The probe row and the group or subgroup of each search of the next step.
    fn next_searches(&mut self) -> (Vec<u32>, Vec<u32>) {
        let Some(subgroups) = &self.index.subgroups else {
            let rows = self.next_row..self.groups.len().min(self.next_row + self.index.step);
            self.next_row = rows.end;
            return ((rows.start as u32..rows.end as u32).collect(), self.groups[rows].to_vec());
        };
        let (mut rows, mut groups) = (vec![], vec![]);
        while groups.len() < self.index.step {
            if self.open.is_empty() {
                let Some(&group) = self.groups.get(self.next_row) else { break };
                (self.open, self.next_row) = (subgroups.of(group), self.next_row + 1);
            }
            groups.extend(self.open.by_ref().take(self.index.step - groups.len()));
            rows.resize(groups.len(), self.next_row as u32 - 1);
        }
        (rows, groups)
    }
}

impl Cursor for AggregateCursor<'_> {
    fn fill(&mut self, demand: Demand, out: &mut Candidates) -> Result<bool> {
        self.others.as_mut().map_or(Ok(false), |others| others.fill(demand, out))
    }

    fn next_aggregates(&mut self) -> Result<Option<PartialAggregates>> {
        let (index, (mut rows, mut groups)) = (self.index, self.next_searches());
        if rows.is_empty() {
            return Ok(None);
        }
        let keys = match index.subgroups.is_some() || rows.len() < self.keys.rows {
            true => self.keys.take(&index.probe_keys, &rows.clone().into())?,
            false => self.keys.clone(),
        };
        let mut merged = index.search.merge_matches(&keys, &groups)?;
        if merged.matches.contains(&0) {
            let has_matches = bits_where(&merged.matches, |count| count > 0);
            let (kept, workers) = (Vec::from_iter(has_matches.set_indices_u32()), Workers::new(1));
            (rows, groups) = (workers.gather(&rows, &[&kept])?, workers.gather(&groups, &[&kept])?);
            merged.matches = workers.gather(&merged.matches, &[&kept])?;
            for column in &mut merged.columns {
                *column = column.gather(&kept, &workers)?;
            }
        }
        let columns = &mut merged.columns.into_iter();
        let inputs = index.decoders.iter().map(|decoder| decoder.decode(columns));
        let representatives = index.subgroups.as_ref().map(|subgroups| {
            groups.iter().map(|&group| subgroups.representatives[group as usize]).collect()
        });
        Ok(Some(PartialAggregates {
            rows,
            representatives,
            matches: merged.matches,
            inputs: inputs.collect::<Result<_>>()?,
            scanned: merged.scanned,
        }))
    }
}
