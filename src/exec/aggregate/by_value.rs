//! Adaptive hash aggregation inside the join, for rows that have few matches.
//!
//! The join usually emits one state for each row of the grouped side, which is called grouping *by
//! row*. If a row has only about one match, that reduces nothing, and DataFusion's partial
//! aggregate would have done better. So each partition watches its first batches, and may then
//! group *by value*, with a hash table of the group keys. It goes back to grouping by row for good
//! if the keys prove nearly unique or memory runs short. With group keys from both sides there is
//! no state for each row, so grouping starts by value.
//!
//! Switching is always safe, since the final aggregate merges any states with equal keys.

use std::sync::Arc;

use datafusion::arrow::datatypes::Schema;
use datafusion::common::Result;
use datafusion::execution::TaskContext;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use datafusion::logical_expr::{EmitTo, GroupsAccumulator};
use datafusion::physical_plan::aggregates::group_values::{GroupValues, new_group_values};

use super::duplicates::DuplicateWatch;
use super::from_index::states_from_index;
use super::sink::AggregateSink;
use crate::compat::GroupOrdering;
use crate::condition::SlotReader;
use crate::exec::probe::pairs::Pairs;
use crate::exec::probe::sink::{Sides, Sink, States};
use crate::exec::reduction::reducer::{Reducer, computed};
use crate::index::PartialAggregates;
use crate::kernels::Role;
use crate::tuning::{ShortCut, Threshold};

/// With at least this many pairs for each state, grouping by row is faster.
const MANY_MATCHES: f64 = 4.0;
/// The length of a trial, in states that grouping by row gives or would give.
const TRIAL_STATES: Threshold = Threshold::new(100_000, 24);
/// After the trial, grouping by value stops if it has more groups than this share of those states.
const MOST_GROUPS: f64 = 0.8;

/// How one partition groups its pairs.
pub(crate) enum Grouping<'a> {
    /// Groups by row for the time being, and tracks the keys and the number of the states so far.
    Watching(DuplicateWatch, usize),
    ByValue(ByValue<'a>),
    ByRow,
}

pub(crate) struct ByValue<'a> {
    reducer: &'a Reducer,
    groups: Box<dyn GroupValues>,
    running: Vec<Box<dyn GroupsAccumulator>>,
    reservation: MemoryReservation,
    /// The group of each pair in the latest chunk of pairs.
    numbers: Vec<usize>,
    pairs_per_state: f64,
    /// About how many states grouping by row would have given.
    states: f64,
    /// Whether grouping by value has proved useless or too large, and ends with this probe batch.
    has_failed: bool,
    finished: Vec<States>,
}

impl<'a> Grouping<'a> {
    pub fn new(
        reducer: Option<&'a Reducer>,
        output: &Schema,
        context: &TaskContext,
    ) -> Result<Self> {
        Ok(match reducer.filter(|reducer| !reducer.keys.is_empty()) {
            None => Self::ByRow,
            Some(reducer) if reducer.groups_both_sides => {
                Self::ByValue(ByValue::new(reducer, output, 1.0, context)?)
            }
            Some(reducer) => {
                let keys = output.fields()[..reducer.keys.len()].iter();
                Self::Watching(DuplicateWatch::new(keys.map(|key| key.data_type())), 0)
            }
        })
    }

    /// Called after a batch that was grouped by row. It may switch to grouping by value.
    pub fn watch(
        &mut self,
        reducer: &'a Reducer,
        batch: &AggregateSink,
        output: &Schema,
        context: &TaskContext,
    ) -> Result<()> {
        let Self::Watching(duplicates, seen) = self else { return Ok(()) };
        let states: usize = batch.finished.iter().map(|(_, rows)| rows).sum();
        let pairs_per_state = batch.pairs as f64 / states.max(1) as f64;
        *seen += states;
        // Aggregates from an index have no pairs, and are one for each row unless the build side is
        // grouped.
        let is_merged = batch.pairs == 0 && states > 0 && reducer.grouped == Role::Build;
        if is_merged || batch.pairs > 0 && (1.0..MANY_MATCHES).contains(&pairs_per_state) {
            batch.finished.iter().try_for_each(|(columns, _)| duplicates.add(columns))?;
            // A build row gets a state in each probe batch, so one batch cannot show its
            // duplicates.
            let may_merge = !duplicates.are_ruled_out() || reducer.grouped == Role::Build;
            if may_merge && ShortCut::GroupsByValue.is_taken() {
                *self = Self::ByValue(ByValue::new(reducer, output, pairs_per_state, context)?);
                return Ok(());
            }
        }
        if *seen > TRIAL_STATES.get() {
            *self = Self::ByRow;
        }
        Ok(())
    }

    /// Called after a batch that was grouped by value. Returns the states if it ends that grouping.
    pub fn review(&mut self) -> Result<Vec<States>> {
        match self {
            Self::ByValue(own) if own.has_failed => self.finish(),
            _ => Ok(vec![]),
        }
    }

    /// Ends any grouping by value, and returns its states.
    pub fn finish(&mut self) -> Result<Vec<States>> {
        let Self::ByValue(mut own) = std::mem::replace(self, Self::ByRow) else {
            return Ok(vec![]);
        };
        own.emit()?;
        Ok(own.finished)
    }
}

impl<'a> ByValue<'a> {
    fn new(
        reducer: &'a Reducer,
        output: &Schema,
        pairs_per_state: f64,
        context: &TaskContext,
    ) -> Result<Self> {
        let keys = Arc::new(Schema::new(output.fields()[..reducer.keys.len()].to_vec()));
        let running = reducer.aggregates.iter().map(|one| one.groups_accumulator());
        let consumer = MemoryConsumer::new("BroadcastJoinTotals").with_can_spill(true);
        Ok(Self {
            reducer,
            groups: new_group_values(keys, &GroupOrdering::None)?,
            running: running.collect::<Result<_>>()?,
            reservation: consumer.register(context.memory_pool()),
            numbers: vec![],
            pairs_per_state: pairs_per_state.max(1.0),
            states: 0.0,
            has_failed: false,
            finished: vec![],
        })
    }

    /// Moves all states to `finished`, and starts again without groups.
    fn emit(&mut self) -> Result<()> {
        let rows @ 1.. = self.groups.len() else { return Ok(()) };
        let mut columns = self.groups.emit(EmitTo::All)?;
        self.groups.clear_shrink(0);
        for (running, aggregate) in self.running.iter_mut().zip(&self.reducer.aggregates) {
            columns.extend(running.state(EmitTo::All)?);
            *running = aggregate.groups_accumulator()?;
        }
        self.finished.push((columns, rows));
        self.states = 0.0;
        Ok(())
    }

    /// Emits the states if the keys are nearly unique or memory is short.
    fn check(&mut self) -> Result<()> {
        let are_unique = self.states > TRIAL_STATES.get() as f64
            && self.groups.len() as f64 > MOST_GROUPS * self.states;
        let bytes = self.groups.size() + self.running.iter().map(|one| one.size()).sum::<usize>();
        if are_unique || self.reservation.try_resize(bytes).is_err() {
            self.has_failed = true;
            self.emit()?;
        }
        Ok(())
    }

    fn number(&mut self, inputs: SlotReader, count: usize) -> Result<()> {
        self.groups.intern(&computed(&self.reducer.keys, inputs, count)?, &mut self.numbers)
    }
}

impl Sink for ByValue<'_> {
    fn take(&mut self, pairs: Pairs, sides: &Sides) -> Result<()> {
        let (inputs, count) = (|role, slot| sides.input(&pairs, role, slot), pairs.len());
        self.number(&inputs, count)?;
        self.states += count as f64 / self.pairs_per_state;
        for (aggregate, running) in self.reducer.aggregates.iter().zip(&mut self.running) {
            aggregate.update(running.as_mut(), &inputs, &self.numbers, self.groups.len())?;
        }
        self.check()
    }

    fn finish(&mut self, _: &Sides) -> Result<()> {
        Ok(())
    }

    fn early_states(&mut self) -> Vec<States> {
        std::mem::take(&mut self.finished)
    }

    fn take_aggregates(
        &mut self,
        sets: Pairs,
        partials: PartialAggregates,
        sides: &Sides,
    ) -> Result<()> {
        let inputs = |role, slot| sides.input(&sets, role, slot);
        self.number(&inputs, sets.len())?;
        self.states += sets.len() as f64;
        for (aggregate, running) in self.reducer.aggregates.iter().zip(&mut self.running) {
            let states = states_from_index(aggregate, &partials, &inputs)?;
            running.merge_batch(&states, &self.numbers, self.groups.len())?;
        }
        self.check()
    }
}
