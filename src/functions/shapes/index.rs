//! The spatial index: an R-tree for each group, over the *parts* of the build geometries.
//!
//! One box for a whole country would cover every ocean between its islands. So each point, line and
//! polygon has its own, and a long one is prepared. `matches` searches it for a term, and
//! [`TopK`] for the nearest rows.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashSet};

use datafusion::arrow::array::{ArrayRef, AsArray, BinaryViewArray, ByteView};
use datafusion::arrow::buffer::ScalarBuffer;
use datafusion::arrow::datatypes::Float64Type;
use datafusion::common::Result;

use super::geometry::Kind;
use super::grid::Directory;
use super::matches::Matches;
use super::operand::Operand;
use super::parts::{Part, bodies};
use super::predicates::{Predicate, distance_below};
use super::prepared::{Outline, Prepared};
use super::rtree::{Forest, MAX_BOXES, Narrow, arrange};
use super::segments::Bounds;
use super::wkb::take_kind;
use crate::kernels::{PIECE_ROWS, vec_bytes};
use crate::support::{BuildRows, BuildSize, Cursor, Group, Index, IndexBuilder, ProbeRows};

/// A thread takes at most this many bytes of geometries at a time.
const PIECE_BYTES: usize = 1 << 19;

/// What the index finds. Its keys are plain geometries, and for `Within` one side has the radius.
#[derive(Clone, Copy, Debug)]
pub(super) enum Search {
    Predicate(Predicate),
    Within,
    Nearest,
}

/// A part, by the place of its body in the array's buffers. That spares a look-up of its row.
#[derive(Clone, Copy)]
pub(super) struct Entry {
    pub row: u32,
    buffer: u32,
    start: u32,
    length: u32,
    /// Its place in `prepared`, if that is one.
    pub prepared: u32,
    kind: Kind,
    /// Whether it is a geometry by itself, and no member of one.
    pub is_whole: bool,
}

pub(super) struct PartIndex {
    pub search: Search,
    pub geometries: BinaryViewArray,
    pub radii: Option<ScalarBuffer<f64>>,
    /// In the order of the forest's boxes.
    pub entries: Vec<Entry>,
    pub prepared: Vec<Prepared>,
    pub forest: Forest,
    pub roots: Vec<u32>,
    /// One for each group, as the roots are.
    pub directories: Vec<Option<Box<Directory>>>,
}

pub(super) fn radii(keys: &[ArrayRef]) -> Option<ScalarBuffer<f64>> {
    Some(keys.get(1)?.as_primitive::<Float64Type>().values().clone())
}

impl Search {
    /// A search for the nearest parts starts at the root, so it has no use for a grid.
    fn has_directories(self) -> bool {
        !matches!(self, Self::Nearest)
    }
}

impl IndexBuilder for Search {
    /// The worst case is a multipoint, with an entry for every 21 bytes.
    fn peak_bytes(&self, size: &BuildSize) -> usize {
        let per_part =
            2 * size_of::<Entry>() + 2 * size_of::<Narrow<2>>() + Forest::<2>::BYTES_PER_BOX;
        (size.rows * (per_part + 24) + size.value_bytes).max(size.value_bytes / 21 * per_part)
            + if self.has_directories() { Directory::peak_bytes(size.rows) } else { 0 }
    }

    fn build(&self, rows: &BuildRows) -> Result<Option<Box<dyn Index>>> {
        let (geometries, radii) = (rows.keys()[0].as_binary_view().clone(), radii(rows.keys()));
        let (mut pieces, mut bytes) = (Vec::from_iter(Some(0..0)), 0);
        for (row, length) in geometries.lengths().enumerate() {
            let full = pieces.len() - 1;
            pieces[full].end = row + 1;
            bytes += length as usize;
            if bytes > PIECE_BYTES || pieces[full].len() >= PIECE_ROWS.get() {
                pieces.push(row + 1..row + 1);
                bytes = 0;
            }
        }
        // A few rows may be much work, so the threads are shared out by bytes.
        let workers = rows.workers.for_rows(pieces.len() * PIECE_ROWS.get() / 2);
        let pieces = workers.map(pieces, &|piece, _| {
            let (mut entries, mut boxes, mut prepared) = (vec![], vec![], vec![]);
            for row in piece {
                let (wkb, view) = (geometries.value(row), ByteView::from(geometries.views()[row]));
                for (kind, body) in bodies(wkb) {
                    let part = Part::new(kind, &wkb[body.clone()]);
                    let own = Prepared::new(&part);
                    entries.push(Entry {
                        row: row as u32,
                        buffer: view.buffer_index,
                        start: view.offset + body.start as u32,
                        length: body.len() as u32,
                        prepared: if own.is_some() { 0 } else { u32::MAX },
                        kind,
                        is_whole: take_kind(&mut { wkb }) == Some(kind),
                    });
                    prepared.extend(own);
                    let widened = radii.as_ref().map(|all| part.bounds.widened(all[row].max(0.0)));
                    boxes.push(Narrow::from(widened.unwrap_or(part.bounds)));
                }
            }
            Ok((entries, boxes, prepared))
        })?;
        let count = pieces.iter().map(|(entries, ..)| entries.len()).sum();
        if count > MAX_BOXES {
            return Ok(None);
        }
        let (mut entries, mut boxes) = (Vec::with_capacity(count), Vec::with_capacity(count));
        let mut prepared = vec![];
        for (mut own_entries, own_boxes, own_prepared) in pieces {
            let with_place = own_entries.iter_mut().filter(|entry| entry.prepared == 0);
            with_place.zip(prepared.len() as u32..).for_each(|(entry, at)| entry.prepared = at);
            boxes.extend(own_boxes.into_iter().zip(entries.len() as u32..));
            entries.extend(own_entries);
            prepared.extend(own_prepared);
        }
        let (mut forest, mut roots, mut directories) = (Forest::default(), vec![], vec![]);
        let mut start = 0;
        for group in rows.groups() {
            let end = entries.partition_point(|entry| (entry.row as usize) < group.rows().end);
            let own = &mut boxes[start..end];
            arrange(own, rows.workers)?;
            let directory = self.has_directories().then(|| Directory::new(forest.next_node(), own));
            directories.push(directory.flatten().map(Box::new));
            roots.push(forest.add(own.iter().map(|(own, _)| *own)));
            start = end;
        }
        let entries = rows
            .workers
            .collect(count, |some| boxes[some].iter().map(|(_, at)| entries[*at as usize]))?;
        let search = *self;
        Ok(Some(Box::new(PartIndex {
            search,
            geometries,
            radii,
            entries,
            prepared,
            forest,
            roots,
            directories,
        })))
    }
}

impl PartIndex {
    #[inline]
    pub fn part(&self, at: usize, bounds: Bounds) -> Part<'_> {
        let Entry { buffer, start, length, prepared, kind, .. } = self.entries[at];
        let body =
            &self.geometries.data_buffers()[buffer as usize][start as usize..][..length as usize];
        Part { kind, body, bounds, prepared: self.prepared.get(prepared as usize) }
    }

    fn nearest(
        &self,
        wkb: &[u8],
        group: Group,
        top_k: TopK,
        outline: &mut Outline,
        found: impl FnMut(usize),
    ) {
        outline.read(wkb);
        outline.prepare(wkb);
        let query = outline.bounds().fold(Bounds::EMPTY, Bounds::with);
        outline.with_parts(wkb, |parts| {
            let by_box = self.forest.nearest_first(self.roots[group.number()], query);
            let by_box = by_box.map(|(least, at, bounds)| (least, (at, bounds)));
            let measure = |(at, bounds), limit| {
                let part = [self.part(at, bounds)];
                let (own, probe) = (Operand::new(&[], &part), Operand::new(wkb, parts));
                (distance_below(own, probe, limit, 0.0), self.entries[at].row)
            };
            top_k.select(by_box, measure, found);
        });
    }
}

#[derive(Clone, Copy)]
pub(super) struct TopK {
    k: usize,
    with_ties: bool,
}

impl TopK {
    pub fn of(rows: &ProbeRows) -> Self {
        Self { k: rows.k(), with_ties: rows.with_ties() }
    }

    /// Calls `found` with the nearest rows. `items` come in the order of lower bounds on their
    /// distances, and a row's distance is the least of its items'. `measure` gives an item's
    /// distance and row, and may give the limit that it is passed in place of a greater distance.
    pub fn select<T>(
        self,
        items: impl Iterator<Item = (f64, T)>,
        measure: impl Fn(T, f64) -> (f64, u32),
        mut found: impl FnMut(usize),
    ) {
        let (mut measured, mut taken) = (BinaryHeap::<Reverse<(u64, u32)>>::new(), HashSet::new());
        // No row at this distance or beyond is needed.
        let mut limit = f64::INFINITY;
        let mut items = items.fuse();
        loop {
            let next = items.next();
            let least = next.as_ref().map_or(f64::INFINITY, |(least, _)| *least);
            while let Some(&Reverse((bits, row))) = measured.peek()
                && f64::from_bits(bits) <= least
                && f64::from_bits(bits) < limit
            {
                measured.pop();
                if self.k == 1 && !self.with_ties {
                    return found(row as usize);
                } else if taken.insert(row) {
                    found(row as usize);
                    if taken.len() == self.k && !self.with_ties {
                        return;
                    } else if taken.len() == self.k {
                        limit = f64::from_bits(bits).next_up();
                    }
                }
            }
            let Some((_, item)) = next.filter(|_| least < limit) else { return };
            let (distance, row) = measure(item, limit);
            if distance < limit {
                measured.push(Reverse((distance.to_bits(), row)));
                if self.k == 1 {
                    limit = distance.next_up();
                }
            }
        }
    }
}

impl Index for PartIndex {
    fn bytes(&self) -> usize {
        let prepared: usize = self.prepared.iter().map(Prepared::bytes).sum();
        self.geometries.views().inner().len()
            + vec_bytes(&self.entries)
            + prepared
            + self.directories.iter().flatten().map(|own| own.bytes()).sum::<usize>()
            + self.forest.bytes()
    }

    fn search(&self, rows: ProbeRows) -> Result<Box<dyn Cursor + '_>> {
        let (geometries, radii) = (rows.keys()[0].as_binary_view().clone(), radii(rows.keys()));
        if let Search::Nearest = self.search {
            let (top_k, mut outline) = (TopK::of(&rows), Outline::default());
            return Ok(rows.for_each(move |row, group, out| {
                self.nearest(geometries.value(row), group, top_k, &mut outline, |found| {
                    out.push(row, found)
                });
                Ok(())
            }));
        }
        let mut search = Matches::new(self, geometries, radii, rows.groups().to_vec());
        Ok(rows.for_each(move |row, group, out| {
            search.find(row, group, |found| {
                out.push(row, found);
                out.wants(row)
            });
            Ok(())
        }))
    }
}
