//! Aggregates the pairs of one probe batch into partial states, with DataFusion's accumulators.
//!
//! If all group keys read one side, the pairs of one row of that side are in the same group. The
//! sink therefore groups by row number, and evaluates the keys only once for each row, at the end.
//! Two rows with equal keys give two states, which the final aggregate above the join merges.
//! Without group keys, the whole batch gives one state. With keys from both sides, each pair gives
//! a state of its own.

use datafusion::arrow::array::{ArrayRef, BooleanArray, new_null_array};
use datafusion::arrow::compute::filter;
use datafusion::common::Result;
use datafusion::logical_expr::{Accumulator, EmitTo, GroupsAccumulator};
use hashbrown::HashMap;

use super::from_index::states_from_index;
use crate::condition::{SlotReader, SlotValues};
use crate::exec::probe::pairs::Pairs;
use crate::exec::probe::sink::{Sides, Sink, States};
use crate::exec::reduction::derivation::Derivation;
use crate::exec::reduction::reducer::{CompiledAggregate, Reducer, computed};
use crate::exec::rows::Rows;
use crate::exec::widths::PIECE_BYTES;
use crate::index::PartialAggregates;
use crate::kernels::{PerRole, Role};

const NO_GROUP: u32 = u32::MAX;

enum AccumulatorKind {
    /// One state for all pairs, if there are no group keys.
    Whole(Box<dyn Accumulator>),
    ByRow(Box<dyn GroupsAccumulator>),
}

pub(crate) struct AggregateSink<'a> {
    reducer: &'a Reducer,
    /// One accumulator for each aggregate. It is empty until there is something to add.
    running: Vec<AccumulatorKind>,
    /// The rows of the grouped side that have had a pair. A row's index here is its group.
    rows: Vec<u32>,
    /// The group of each probe row. `of_positions` is used instead if the build side is grouped.
    of_probe_rows: Vec<u32>,
    of_positions: HashMap<u32, u32>,
    /// The states that an index has given for some probe rows, by aggregate. They are merged into
    /// `running` only if the rows turn out to have further matches.
    from_index: Option<(Vec<u32>, Vec<Vec<ArrayRef>>)>,
    pub finished: Vec<States>,
    /// The number of pairs that the sink has taken.
    pub pairs: usize,
}

impl<'a> AggregateSink<'a> {
    pub fn new(reducer: &'a Reducer, probe_rows: usize) -> Self {
        let of_probe_rows = vec![NO_GROUP; if reducer.keys.is_empty() { 0 } else { probe_rows }];
        Self {
            reducer,
            running: vec![],
            rows: vec![],
            of_probe_rows,
            of_positions: HashMap::new(),
            from_index: None,
            finished: vec![],
            pairs: 0,
        }
    }

    /// Aggregates `count` unmatched rows of one side, with NULLs for the other side. `column` gives
    /// the values of a slot (a numbered column) for those rows.
    pub fn of_unmatched(
        reducer: &'a Reducer,
        role: Role,
        count: usize,
        column: impl Fn(usize) -> Result<ArrayRef>,
    ) -> Result<Self> {
        let inputs = |of, slot: usize| match of == role {
            true => column(slot).map(SlotValues::Each),
            false => Ok(SlotValues::Each(new_null_array(&reducer.types[of][slot], count))),
        };
        let mut sink = Self::new(reducer, 0);
        sink.add(&inputs, count, &Vec::from_iter(0..count), count)?;
        sink.emit(&inputs, count)?;
        Ok(sink)
    }

    fn start(&mut self) -> Result<()> {
        for aggregate in &self.reducer.aggregates[self.running.len()..] {
            self.running.push(match self.reducer.keys.is_empty() {
                true => AccumulatorKind::Whole(aggregate.function.create_accumulator()?),
                false => AccumulatorKind::ByRow(aggregate.groups_accumulator()?),
            });
        }
        Ok(())
    }

    fn add(
        &mut self,
        inputs: SlotReader,
        count: usize,
        groups: &[usize],
        group_count: usize,
    ) -> Result<()> {
        self.start()?;
        for (aggregate, running) in self.reducer.aggregates.iter().zip(&mut self.running) {
            match running {
                AccumulatorKind::ByRow(own) => {
                    aggregate.update(own.as_mut(), inputs, groups, group_count)?
                }
                AccumulatorKind::Whole(own) => {
                    add_to_whole(own.as_mut(), aggregate, inputs, count)?
                }
            }
        }
        Ok(())
    }

    /// Moves the accumulators' states to `finished`. `inputs` has one row for each group.
    fn emit(&mut self, inputs: SlotReader, count: usize) -> Result<()> {
        let count = if self.reducer.keys.is_empty() { self.running.len().min(1) } else { count };
        if count == 0 {
            return Ok(());
        }
        let mut columns = computed(&self.reducer.keys, inputs, count)?;
        for running in self.running.drain(..) {
            columns.extend(match running {
                AccumulatorKind::ByRow(mut running) => running.state(EmitTo::All)?,
                AccumulatorKind::Whole(mut running) => {
                    running.state()?.iter().map(|state| state.to_array()).collect::<Result<_>>()?
                }
            });
        }
        self.finished.push((columns, count));
        Ok(())
    }

    fn merge_from_index(&mut self) -> Result<()> {
        let Some((rows, states)) = self.from_index.take() else { return Ok(()) };
        self.start()?;
        let groups = Vec::from_iter(rows.into_iter().map(|row| self.group_of(row)));
        for (running, states) in self.running.iter_mut().zip(states) {
            if let AccumulatorKind::ByRow(running) = running {
                running.merge_batch(&states, &groups, self.rows.len())?;
            }
        }
        Ok(())
    }

    /// Emits the states early if they are large, as the `max` of a long text is for each row.
    fn bound_memory(&mut self, sides: &Sides) -> Result<()> {
        let bytes = |running: &AccumulatorKind| match running {
            AccumulatorKind::ByRow(running) => running.size(),
            AccumulatorKind::Whole(_) => 0,
        };
        if sides.are_wide() && self.running.iter().map(bytes).sum::<usize>() > PIECE_BYTES.get() {
            self.finish(sides)?;
            self.of_probe_rows.fill(NO_GROUP);
            self.of_positions.clear();
        }
        Ok(())
    }

    fn group_of(&mut self, row: u32) -> usize {
        let group = match self.reducer.grouped {
            Role::Probe => &mut self.of_probe_rows[row as usize],
            Role::Build => self.of_positions.entry(row).or_insert(NO_GROUP),
        };
        if *group == NO_GROUP {
            *group = self.rows.len() as u32;
            self.rows.push(row);
        }
        *group as usize
    }
}

/// Updates an aggregate without groups. As in DataFusion, its arguments are evaluated only on the
/// rows that pass its filter.
fn add_to_whole(
    running: &mut dyn Accumulator,
    aggregate: &CompiledAggregate,
    inputs: SlotReader,
    count: usize,
) -> Result<()> {
    let passes = aggregate.passes(inputs, count)?;
    let passing = |role, slot| match (inputs(role, slot)?, &passes) {
        (SlotValues::Each(values), Some(passes)) => Ok(SlotValues::Each(filter(&values, passes)?)),
        (all, _) => Ok(all),
    };
    let count @ 1.. = passes.as_ref().map_or(count, BooleanArray::true_count) else {
        return Ok(());
    };
    running.update_batch(&computed(&aggregate.arguments, &passing, count)?)
}

/// Pairs each row with itself, for expressions that read only one side, whichever that is.
fn on_either_side(rows: Vec<u32>) -> Pairs {
    let rows = Rows::Listed(rows.into()).simplified();
    PerRole { build: rows.clone(), probe: rows }
}

impl Sink for AggregateSink<'_> {
    fn take(&mut self, pairs: Pairs, sides: &Sides) -> Result<()> {
        self.pairs += pairs.len();
        let inputs = |role, slot| sides.input(&pairs, role, slot);
        if self.reducer.groups_both_sides {
            self.add(&inputs, pairs.len(), &Vec::from_iter(0..pairs.len()), pairs.len())?;
            return self.emit(&inputs, pairs.len());
        }
        let groups: Vec<usize> = match &pairs[self.reducer.grouped] {
            _ if self.reducer.keys.is_empty() => vec![],
            Rows::Repeated { row, times } => vec![self.group_of(*row); *times],
            Rows::Range(rows) => rows.clone().map(|row| self.group_of(row)).collect(),
            Rows::Listed(rows) => rows.iter().map(|&row| self.group_of(row)).collect(),
        };
        self.add(&inputs, pairs.len(), &groups, self.rows.len())?;
        self.bound_memory(sides)
    }

    fn finish(&mut self, sides: &Sides) -> Result<()> {
        if self.rows.is_empty()
            && let Some((rows, states)) = self.from_index.take()
        {
            let rows = on_either_side(rows);
            let inputs = |role, slot| sides.input(&rows, role, slot);
            let keys = computed(&self.reducer.keys, &inputs, rows.len())?;
            self.finished.push(([keys, states.concat()].concat(), rows.len()));
        }
        self.merge_from_index()?;
        let rows = on_either_side(std::mem::take(&mut self.rows));
        self.emit(&|role, slot| sides.input(&rows, role, slot), rows.len())
    }

    fn early_states(&mut self) -> Vec<States> {
        // The last batch of states stays, so that the caller can see how well the sink has reduced.
        self.finished.drain(..self.finished.len().saturating_sub(1)).collect()
    }

    fn take_aggregates(
        &mut self,
        sets: Pairs,
        partials: PartialAggregates,
        sides: &Sides,
    ) -> Result<()> {
        let (inputs, count) = (|role, slot| sides.input(&sets, role, slot), sets.len());
        let states = |aggregate| states_from_index(aggregate, &partials, &inputs);
        if !self.reducer.keys.is_empty() {
            let states = self.reducer.aggregates.iter().map(states).collect::<Result<Vec<_>>>()?;
            if self.reducer.grouped == Role::Build {
                let keys = computed(&self.reducer.keys, &inputs, count)?;
                self.finished.push(([keys, states.concat()].concat(), count));
                return Ok(());
            }
            self.merge_from_index()?;
            self.from_index = Some((partials.rows, states));
            return self.bound_memory(sides);
        }
        self.start()?;
        for (running, aggregate) in self.running.iter_mut().zip(&self.reducer.aggregates) {
            let AccumulatorKind::Whole(running) = running else { continue };
            if let Some(Derivation::Summarised { .. }) = aggregate.derivation {
                running.merge_batch(&states(aggregate)?)?;
            } else {
                add_to_whole(running.as_mut(), aggregate, &inputs, count)?;
            }
        }
        Ok(())
    }
}
