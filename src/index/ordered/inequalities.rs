//! The index for a conjunction of inequalities. It chooses the structure that suits them.
//!
//! Bands are first turned into plain bounds, and each build key into *codes* (small integers in the
//! order of the keys). The bounds on one build key form a [`Dimension`]. Then:
//!
//! ```text
//! bounds on one key                     sorted rows; the matches are one range
//! a point in ranges that never overlap  one search among the ends of the ranges
//! two keys, each bounded one way        augmented interval list, unless rows nest too deeply
//! anything else                         box tree
//! ```

use std::sync::Arc;

use datafusion::common::Result;

use super::band::{Band, BandKeys};
use super::bound::{Bound, Direction};
use super::box_tree::BoxTree;
use super::interval::layering::{ByStart, Layering};
use super::interval::lookup::PointInRange;
use super::interval::{AugmentedIntervalList, lookup};
use super::key_encoder::{Codes, KeyEncoder};
use super::sorted::SortedRows;
use crate::index::candidates::Cursor;
use crate::index::cursors::RangeCursor;
use crate::index::join_index::{BuildKeys, BuiltIndex, JoinIndex};
use crate::index::spec::{IndexKind, KeySize};
use crate::kernels::{KeyBatch, NO_GROUP, Role, Workers, for_each_null};
use crate::tuning::{Branch, ShortCut};

/// One build key and the bounds on it.
pub(crate) struct Dimension {
    pub encoder: Arc<KeyEncoder>,
    pub bounds: Vec<Bound>,
}

impl Dimension {
    fn directions(&self) -> impl Iterator<Item = Direction> {
        let used = |direction: &Direction| self.bounds.iter().any(|b| b.direction == *direction);
        [Direction::AtMost, Direction::AtLeast].into_iter().filter(used)
    }

    /// Each probe row's lower and upper limit, as inclusive codes.
    pub fn both_limits(&self, keys: &KeyBatch) -> Result<[Option<Vec<u64>>; 2]> {
        Ok([self.limits(keys, Direction::AtLeast)?, self.limits(keys, Direction::AtMost)?])
    }

    /// Each probe row's tightest limit in one direction, if there is a bound that way.
    fn limits(&self, keys: &KeyBatch, direction: Direction) -> Result<Option<Vec<u64>>> {
        let tighter = if direction == Direction::AtMost { u64::min } else { u64::max };
        let mut tightest: Option<Vec<u64>> = None;
        for bound in self.bounds.iter().filter(|bound| bound.direction == direction) {
            let mut limits = self.encoder.limits(&keys.columns[bound.keys.probe], bound)?;
            for (limit, earlier) in limits.iter_mut().zip(tightest.iter().flatten()) {
                *limit = tighter(*limit, *earlier);
            }
            tightest = Some(limits);
        }
        Ok(tightest)
    }
}

enum Structure {
    Sorted(SortedRows),
    AugmentedIntervalList(AugmentedIntervalList),
    Tree(BoxTree),
}

struct InequalityIndex {
    bands: Vec<BandKeys>,
    dimensions: Vec<Dimension>,
    structure: Structure,
}

/// The index kind for a condition in which all of these bounds and bands hold.
#[derive(Debug)]
pub(crate) struct Inequalities {
    pub bounds: Vec<Bound>,
    pub bands: Vec<Band>,
}

impl Inequalities {
    /// The name that `EXPLAIN` shows for an index on these bounds.
    pub fn name_of(bounds: &[Bound]) -> &'static str {
        match Bound::ends_of_range(bounds) {
            _ if Bound::share_one_order(bounds) => "sorted",
            Some(_) => "interval",
            None => "box",
        }
    }
}

impl IndexKind for Inequalities {
    fn name(&self) -> &'static str {
        match (&self.bounds[..], &self.bands[..]) {
            (bounds, []) => Self::name_of(bounds),
            ([], bands) if bands.iter().all(|band| band.sums.len() == 1) => "band",
            _ => "box",
        }
    }

    fn keys(&self, role: Role) -> Vec<usize> {
        let of_bands = self.bands.iter().flat_map(|band| band.keys(role));
        self.bounds.iter().map(|bound| bound.keys[role]).chain(of_bands).collect()
    }

    fn peak_bytes(&self, size: KeySize) -> usize {
        let of_bands: usize = self.bands.iter().map(|band| 2 * band.sums.len()).sum();
        size.bytes(24 + 18 * self.bounds.len() + 26 * of_bands)
    }

    fn bounds(&self) -> &[Bound] {
        &self.bounds
    }

    fn small_group(&self, is_keyed: bool) -> u32 {
        if is_keyed { 4 } else { 0 }
    }

    fn build(&self, mut source: BuildKeys, workers: &Workers) -> Result<BuiltIndex> {
        let Self { bounds, bands } = self;
        let mut bounds = bounds.to_vec();
        let mut band_keys = vec![];
        // A band's probe keys go after every key that a bound or a band reads.
        let read_by_bands = bands.iter().flat_map(|band| band.keys(Role::Probe));
        let mut next_probe_key = bounds
            .iter()
            .map(|bound| bound.keys.probe)
            .chain(read_by_bands)
            .max()
            .map_or(0, |key| key + 1);
        for band in bands {
            let keys = BandKeys::build(band, &mut source.batches, next_probe_key, workers)?;
            next_probe_key += keys.bounds.len();
            bounds.extend(keys.bounds.iter().cloned());
            band_keys.push(keys);
        }
        let ends = Bound::ends_of_range(&bounds);
        let point = ends.and_then(|ends| PointInRange::between(ends, source.groups.len()));
        let (dimensions, codes): (Vec<_>, Vec<_>) = match ends.zip(point) {
            Some((ends, point)) => {
                let (encoder, codes) = build_shared_encoder(ends, &mut source, workers)?;
                point.drop_empty([&codes[0].values, &codes[1].values], &mut source.groups);
                let dimension = |end: &Bound| Dimension {
                    encoder: Arc::clone(&encoder),
                    bounds: vec![end.clone()],
                };
                (ends.map(dimension).into(), codes.into())
            }
            None => build_dimensions(&bounds, &mut source, workers)?.into_iter().unzip(),
        };
        let BuildKeys { batches, groups, group_count } = source;
        drop(batches);
        let mut sides = with_directions(&dimensions, codes);
        let mut layering = None;
        if let [(starts, way), (ends, direction)] = &mut sides[..] {
            starts.face(std::mem::replace(way, Direction::AtMost));
            let ranges = ByStart::new(starts, (ends, *direction), &groups, workers)?;
            if let Some(point) = point
                .filter(|point| point.are_apart(&ranges) && ShortCut::DisjointRanges.is_taken())
            {
                drop(sides);
                return lookup::build(point, &dimensions[0].encoder, ranges, workers);
            }
            layering =
                Layering::new(ranges, workers)?.filter(|_| ShortCut::IntervalLayers.is_taken());
        }
        let (structure, order) = if let Some(layering) = layering {
            drop(sides);
            let (intervals, order) = AugmentedIntervalList::build(layering, workers)?;
            (Structure::AugmentedIntervalList(intervals), order)
        } else if dimensions.len() == 1 {
            let (sorted, order) = SortedRows::build(&sides.swap_remove(0).0, &groups, workers)?;
            (Structure::Sorted(sorted), order)
        } else {
            Branch::ParallelBoxTree.count_if(workers.are_several());
            let (tree, order) = BoxTree::build(faced(sides), &groups, group_count, workers)?;
            (Structure::Tree(tree), order)
        };
        Ok((Box::new(InequalityIndex { bands: band_keys, dimensions, structure }), order))
    }
}

/// Gives NULL build keys a code at one end of the order if a NULL can satisfy the bound. Otherwise
/// their rows can match nothing and get `NO_GROUP`.
fn place_nulls(bound: &Bound, encoder: &KeyEncoder, codes: &mut [u64], source: &mut BuildKeys) {
    let (chunks, null_passes) = (source.column(bound.keys.build), bound.null_passes);
    if null_passes.build || null_passes.probe {
        let code = encoder.null_code(bound.direction, null_passes.build);
        for_each_null(&chunks, |row| codes[row] = code);
    } else {
        for_each_null(&chunks, |row| source.groups[row] = NO_GROUP);
    }
}

/// Builds one key encoder for both the starts and the ends of intervals, so that their codes can be
/// compared with each other. Returns the codes of both too.
pub(crate) fn build_shared_encoder(
    ends: [&Bound; 2],
    source: &mut BuildKeys,
    workers: &Workers,
) -> Result<(Arc<KeyEncoder>, [Codes; 2])> {
    let keys = ends.map(|bound| source.column(bound.keys.build));
    let (encoder, mut codes) =
        KeyEncoder::build([&keys[0], &keys[1]], source.group_count, workers)?;
    for (bound, codes) in ends.into_iter().zip(&mut codes) {
        place_nulls(bound, &encoder, codes, source);
    }
    let codes = codes.map(|values| Codes { values, top: encoder.top });
    Ok((Arc::new(encoder), codes))
}

/// Collects the bounds into dimensions, and returns those with the codes of their build keys. Rows
/// that a NULL rules out get `NO_GROUP`.
pub(crate) fn build_dimensions(
    bounds: &[Bound],
    source: &mut BuildKeys,
    workers: &Workers,
) -> Result<Vec<(Dimension, Codes)>> {
    let mut by_key: Vec<Vec<Bound>> = vec![];
    for bound in bounds.iter().cloned() {
        match by_key.iter_mut().find(|known| known[0].shares_order_with(&bound)) {
            Some(known) => known.push(bound),
            None => by_key.push(vec![bound]),
        }
    }
    // The interval list takes the first key as the start, which saves mirroring its codes if it is
    // bounded from above.
    if let [first, _] = &by_key[..]
        && first[0].direction == Direction::AtLeast
    {
        by_key.reverse();
    }
    let mut built = workers.map(by_key, &|bounds: Vec<Bound>, workers| {
        let chunks = source.column(bounds[0].keys.build);
        let (encoder, [values]) = KeyEncoder::build([&chunks], source.group_count, workers)?;
        let codes = Codes { values, top: encoder.top };
        Ok((Dimension { encoder: Arc::new(encoder), bounds }, codes))
    })?;
    for (Dimension { encoder, bounds }, codes) in &mut built {
        place_nulls(&bounds[0], encoder, &mut codes.values, source);
    }
    Ok(built)
}

/// The codes of each dimension, once for each direction in which it is bounded. A lone dimension is
/// returned once, because sorted rows serve both directions.
fn with_directions(dimensions: &[Dimension], mut codes: Vec<Codes>) -> Vec<(Codes, Direction)> {
    if dimensions.len() == 1 {
        return vec![(codes.swap_remove(0), Direction::AtMost)];
    }
    let sides = dimensions.iter().zip(codes).flat_map(|(dimension, codes)| {
        std::iter::repeat_n(codes, dimension.directions().count()).zip(dimension.directions())
    });
    sides.collect()
}

/// Mirrors the codes where needed, so that every bound reads `build <= probe`.
fn faced(mut sides: Vec<(Codes, Direction)>) -> Vec<Codes> {
    sides.iter_mut().for_each(|(codes, direction)| codes.face(*direction));
    sides.into_iter().map(|(codes, _)| codes).collect()
}

impl InequalityIndex {
    /// The probe rows' limits for each dimension and direction, in the order of `with_directions`.
    /// They are not yet mirrored.
    fn limits(&self, keys: &KeyBatch) -> Result<Vec<(Codes, Direction)>> {
        let mut all = vec![];
        for dimension in &self.dimensions {
            for direction in dimension.directions() {
                let limits = dimension.limits(keys, direction)?;
                all.extend(
                    limits.map(|values| (Codes { values, top: dimension.encoder.top }, direction)),
                );
            }
        }
        Ok(all)
    }
}

impl JoinIndex for InequalityIndex {
    fn cursor(&self, keys: &KeyBatch, groups: Vec<u32>) -> Result<Box<dyn Cursor + '_>> {
        let mut keys = keys.clone();
        for band in &self.bands {
            band.add_probe_keys(&mut keys)?;
        }
        Ok(match &self.structure {
            Structure::Sorted(sorted) => {
                let ranges = sorted.ranges(self.dimensions[0].both_limits(&keys)?, &groups);
                Box::new(RangeCursor::new(ranges, groups.len()))
            }
            Structure::AugmentedIntervalList(intervals) => {
                Box::new(intervals.cursor(self.limits(&keys)?, &groups))
            }
            Structure::Tree(tree) => Box::new(tree.cursor(faced(self.limits(&keys)?), groups)),
        })
    }

    fn name(&self) -> &'static str {
        match self.structure {
            Structure::Sorted(_) => "sorted",
            Structure::AugmentedIntervalList(_) => "interval",
            Structure::Tree(_) => "box",
        }
    }

    fn bytes(&self) -> usize {
        let structure = match &self.structure {
            Structure::Sorted(sorted) => sorted.bytes(),
            Structure::AugmentedIntervalList(intervals) => intervals.bytes(),
            Structure::Tree(tree) => tree.bytes(),
        };
        let axes = self.dimensions.chunk_by(|one, next| Arc::ptr_eq(&one.encoder, &next.encoder));
        structure + axes.map(|same| same[0].encoder.bytes()).sum::<usize>()
    }
}
