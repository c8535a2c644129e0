//! An inverted index, for conditions under which two lists share an element.
//!
//! Each distinct pair of an equality group and an element gets a number, and a posting list of the
//! build rows that have it. The candidates of a probe row are the union of the posting lists of its
//! elements, with each build row once.
//!
//! If one side's list must be a subset of the other's, a single element of the subset is enough to
//! find every match. A build row is then listed only under its rarest element, or a probe row reads
//! only its shortest posting list. That proposes too many pairs, so an exact check must follow.

use std::ops::Range;
use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, StringViewBuilder, UInt32Array};
use datafusion::arrow::compute::{cast, take};
use datafusion::arrow::datatypes::{DataType, UInt32Type};
use datafusion::common::Result;

use super::groups::{Equality, Groups};
use crate::index::candidates::{Candidates, Cursor, Demand};
use crate::index::join_index::{BuildKeys, BuiltIndex, JoinIndex};
use crate::index::spec::{IndexKind, KeySize};
use crate::kernels::{
    GroupOffsets, KeyBatch, NO_GROUP, PerRole, Role, Workers, bits_where, strings, vec_bytes,
};
use crate::tuning::Branch;

/// A posting list up to this length is copied with a fixed number of writes.
const SHORT: usize = 4;

/// What the elements of a key are: the value itself, the items of a list, or the parts of a
/// comma-separated string.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Elements {
    Itself,
    OfList,
    BetweenCommas,
}

/// The index kind for a condition in which the two keys have an element in common.
#[derive(Clone, Copy, Debug)]
pub(crate) struct ListOverlap {
    pub keys: PerRole<usize>,
    pub elements: PerRole<Elements>,
    pub nulls_match: bool,
    /// The side, if any, all of whose elements the other side must have. An empty list on that side
    /// matches every row.
    pub subset: Option<Role>,
}

/// A batch with one row for each element. Key 0 is the group of the element's row, and key 1 is the
/// element.
struct Unnested {
    keys: KeyBatch,
    /// The index of each original row's first element, then the end of the last row's elements.
    starts: Vec<u32>,
}

impl ListOverlap {
    fn flatten(&self, role: Role, batch: &KeyBatch, groups: &[u32]) -> Result<Unnested> {
        let (key, mut starts) = (&batch.columns[self.keys[role]], vec![0]);
        let is_live = |row: usize| groups[row] != NO_GROUP && key.is_valid(row);
        let are_all_live = key.null_count() == 0 && !groups.contains(&NO_GROUP);
        let elements: ArrayRef = match self.elements[role] {
            Elements::Itself => {
                starts.extend(1..=batch.rows as u32);
                Arc::clone(key)
            }
            Elements::BetweenCommas => {
                let (texts, mut parts, mut count) =
                    (strings(std::slice::from_ref(key))?, StringViewBuilder::new(), 0);
                for text in &texts {
                    for part in text.into_iter().flat_map(|text| text.split(',')) {
                        parts.append_value(part);
                        count += 1;
                    }
                    starts.push(count);
                }
                Arc::new(parts.finish())
            }
            Elements::OfList => {
                let lists = match key.data_type() {
                    DataType::List(item) | DataType::FixedSizeList(item, _) => {
                        cast(key, &DataType::LargeList(Arc::clone(item)))?
                    }
                    _ => Arc::clone(key),
                };
                let (lists, mut places) = (lists.as_list::<i64>(), vec![]);
                if are_all_live {
                    let first = lists.offsets()[0];
                    starts.extend(lists.offsets()[1..].iter().map(|end| (end - first) as u32));
                    lists.values().slice(first as usize, starts[batch.rows] as usize)
                } else {
                    for (row, ends) in lists.offsets().windows(2).enumerate() {
                        places.extend((ends[0] as u32..ends[1] as u32).filter(|_| is_live(row)));
                        starts.push(places.len() as u32);
                    }
                    take(lists.values(), &UInt32Array::from(places), None)?
                }
            }
        };
        let mut of_rows = vec![0; elements.len()];
        for (ends, &group) in starts.windows(2).zip(groups).filter(|(_, group)| **group != 0) {
            of_rows[ends[0] as usize..ends[1] as usize].fill(group);
        }
        let columns: Vec<ArrayRef> =
            vec![Arc::new(UInt32Array::from(of_rows)), Arc::clone(&elements)];
        Ok(Unnested { keys: KeyBatch { rows: elements.len(), columns }, starts })
    }
}

impl Unnested {
    /// The input for [`Groups`]: zero for each element whose row has a group, else `NO_GROUP`.
    fn live(&self) -> Vec<u32> {
        let groups = self.keys.columns[0].as_primitive::<UInt32Type>().values();
        groups.iter().map(|&group| if group == NO_GROUP { NO_GROUP } else { 0 }).collect()
    }

    fn rows(&self) -> impl Iterator<Item = Range<usize>> {
        self.starts.windows(2).map(|ends| ends[0] as usize..ends[1] as usize)
    }
}

struct InvertedIndex {
    overlap: ListOverlap,
    numbering: Groups,
    /// For each element's number, its posting list as a range of `rows`.
    by_element: GroupOffsets,
    /// For each group, the range of `rows` that match because a subset is empty: the empty build
    /// lists, or all rows if the probe side is the subset.
    by_group: GroupOffsets,
    /// The positions in all of those lists.
    rows: Vec<u32>,
}

impl IndexKind for ListOverlap {
    fn name(&self) -> &'static str {
        "list"
    }

    fn keys(&self, role: Role) -> Vec<usize> {
        vec![self.keys[role]]
    }

    fn peak_bytes(&self, size: KeySize) -> usize {
        size.bytes(32) + 8 * size.text_bytes
    }

    fn build(&self, source: BuildKeys, workers: &Workers) -> Result<BuiltIndex> {
        Branch::ParallelLists.count_if(workers.are_several());
        let overlap = *self;
        let mut rest = source.groups.as_slice();
        let batches =
            source.batches.iter().map(|batch| (batch, rest.split_off(..batch.rows).unwrap_or(&[])));
        let flat = workers.map(batches.collect(), &|(batch, groups), _| {
            overlap.flatten(Role::Build, batch, groups)
        })?;
        let equal =
            |key, nulls_match| Equality { keys: PerRole { build: key, probe: key }, nulls_match };
        let equalities = [equal(0, false), equal(1, overlap.nulls_match)];
        let equalities = &equalities[usize::from(source.group_count == 1)..];
        let keys: Vec<KeyBatch> = flat.iter().map(|flat| flat.keys.clone()).collect();
        let mut numbers: Vec<u32> = flat.iter().flat_map(Unnested::live).collect();
        let numbering = Groups::build(equalities, &keys, &mut numbers, workers)?;

        // A row is listed once under each distinct element, or only under its rarest if it is the
        // subset.
        let (counts, mut last_rows) =
            (GroupOffsets::sizes(&numbers, numbering.count()), vec![NO_GROUP; numbering.count()]);
        let (mut row_of, mut unlisted) = (Vec::with_capacity(numbers.len()), source.groups.clone());
        for (len, row) in flat.iter().flat_map(Unnested::rows).map(|range| range.len()).zip(0..) {
            let own = &mut numbers[row_of.len()..][..len];
            let rarest = own.iter().copied().min_by_key(|&number| counts.get(number as usize));
            for number in own.iter_mut().filter(|number| **number != NO_GROUP) {
                let is_repeated = std::mem::replace(&mut last_rows[*number as usize], row) == row;
                if is_repeated || overlap.subset == Some(Role::Build) && Some(*number) != rarest {
                    *number = NO_GROUP;
                }
            }
            row_of.resize(row_of.len() + len, row);
            if overlap.subset.is_none_or(|role| role == Role::Build && len > 0) {
                unlisted[row as usize] = NO_GROUP;
            }
        }
        let mut rows = vec![];
        let by_element = GroupOffsets::sort(&numbers, numbering.count(), &mut rows);
        rows.iter_mut().for_each(|element| *element = row_of[*element as usize]);
        let by_group = GroupOffsets::sort(&unlisted, source.group_count, &mut rows);

        // Only the rows that have a group get a position. `unlisted` is reused to map rows to
        // positions.
        let has_group = bits_where(&source.groups, |group| group != NO_GROUP);
        let order = Vec::from_iter(has_group.set_indices_u32());
        order.iter().zip(0..).for_each(|(&row, position)| unlisted[row as usize] = position);
        rows.iter_mut().for_each(|row| *row = unlisted[*row as usize]);
        Ok((Box::new(InvertedIndex { overlap, numbering, by_element, by_group, rows }), order))
    }
}

impl JoinIndex for InvertedIndex {
    fn cursor(&self, keys: &KeyBatch, groups: Vec<u32>) -> Result<Box<dyn Cursor + '_>> {
        let flat = self.overlap.flatten(Role::Probe, keys, &groups)?;
        let mut numbers = flat.live();
        self.numbering.look_up(&flat.keys, &mut numbers)?;
        Ok(Box::new(PostingsCursor {
            index: self,
            of_elements: self.by_element.ranges(&numbers),
            of_groups: self.by_group.ranges(&groups),
            starts: flat.starts,
            next_row: 0,
            found: vec![],
        }))
    }

    fn name(&self) -> &'static str {
        "list"
    }

    fn bytes(&self) -> usize {
        self.numbering.bytes()
            + self.by_element.bytes()
            + self.by_group.bytes()
            + vec_bytes(&self.rows)
    }
}

struct PostingsCursor<'a> {
    index: &'a InvertedIndex,
    of_elements: Vec<Range<u32>>,
    of_groups: Vec<Range<u32>>,
    starts: Vec<u32>,
    next_row: usize,
    /// The positions that have yet to be emitted for the probe row before `next_row`.
    found: Vec<u32>,
}

impl PostingsCursor<'_> {
    fn start_next_row(&mut self) {
        let row = self.next_row;
        let lists = &self.of_elements[self.starts[row] as usize..self.starts[row + 1] as usize];
        let (rows, of_group) = (self.index.rows.as_slice(), &self.of_groups[row]);
        let at = |list: &Range<u32>| &rows[list.start as usize..list.end as usize];
        if self.index.overlap.subset == Some(Role::Probe) {
            return self
                .found
                .extend(at(lists.iter().min_by_key(|list| list.len()).unwrap_or(of_group)));
        }
        self.found.extend(at(of_group).iter().copied());
        for list in lists {
            // Copying a fixed length and truncating avoids a loop whose length depends on the list.
            let len = self.found.len() + list.len();
            match rows[list.start as usize..].first_chunk::<SHORT>().filter(|_| list.len() <= SHORT)
            {
                Some(some) => self.found.extend_from_slice(some),
                None => self.found.extend_from_slice(at(list)),
            }
            self.found.truncate(len);
        }
        // Most matches share just one element, so a small bitmap can usually rule out duplicates
        // without a sort.
        let mut seen = [0u64; 8];
        let may_repeat = self.found.iter().fold(false, |repeats, &position| {
            let (word, bit) = (&mut seen[position as usize / 64 % 8], 1 << (position % 64));
            let had = *word;
            *word |= bit;
            repeats | (had & bit != 0)
        });
        if may_repeat {
            self.found.sort_unstable();
            self.found.dedup();
        }
    }
}

impl Cursor for PostingsCursor<'_> {
    fn fill(&mut self, demand: Demand, out: &mut Candidates) -> Result<bool> {
        while !out.is_full() {
            if let Some(position) = self.found.pop() {
                out.push_if(true, self.next_row - 1, position as usize);
                if demand.first_only {
                    self.found.clear();
                }
                continue;
            }
            if self.next_row == self.of_groups.len() {
                return Ok(false);
            }
            if demand.wants(self.next_row) {
                self.start_next_row();
            }
            self.next_row += 1;
        }
        Ok(true)
    }
}
