//! Makes tests on a long line or polygon take logarithmic time.
//!
//! Its paths are cut into *runs* of a few consecutive segments, with an R-tree over their boxes.
//! Consecutive runs are neighbours already, so they need no sorting. A polygon also gets a raster.

use std::ops::Range;

use super::geometry::Kind;
use super::parts::{Part, bodies};
use super::raster::Raster;
use super::rtree::Forest;
use super::segments::{Bounds, Vertex};
use crate::kernels::vec_bytes;
use crate::tuning::Threshold;

const SEGMENTS_PER_RUN: Threshold = Threshold::new(8, 2);
/// A part with fewer vertices is scanned.
const LEAST_VERTICES: Threshold = Threshold::new(48, 4);

pub(super) struct Prepared {
    /// The bytes of each run within the part's body.
    runs: Vec<Range<u32>>,
    tree: Forest,
    root: u32,
    pub raster: Option<Raster>,
}

fn vertices<'a>(body: &'a [u8], run: &Range<u32>) -> &'a [Vertex] {
    body[run.start as usize..run.end as usize].as_chunks().0
}

impl Prepared {
    /// Whether a part or a geometry of so many bytes may be worth preparing.
    #[inline]
    pub fn suits(bytes: usize) -> bool {
        bytes >= LEAST_VERTICES.get() * size_of::<Vertex>()
    }

    pub fn new(part: &Part) -> Option<Self> {
        Self::suits(part.body.len()).then_some(())?;
        let (mut runs, mut start, step) = (vec![], 0, SEGMENTS_PER_RUN.get());
        for path in part.paths() {
            start += size_of::<u32>();
            let byte =
                |vertex: usize| (start + vertex.min(path.len()) * size_of::<Vertex>()) as u32;
            runs.extend(
                (0..path.len() - 1).step_by(step).map(|first| byte(first)..byte(first + step + 1)),
            );
            start += size_of_val(path);
        }
        let mut tree = Forest::default();
        let root =
            tree.add(runs.iter().map(|run| Bounds::of_path(vertices(part.body, run)).into()));
        let mut prepared = Self { runs, tree, root, raster: None };
        if part.kind == Kind::Polygon {
            prepared.raster = Raster::new(&Part { prepared: Some(&prepared), ..*part });
        }
        Some(prepared)
    }

    #[inline]
    pub fn any_run<'a>(
        &self,
        body: &'a [u8],
        window: Bounds,
        mut test: impl FnMut(&'a [Vertex]) -> bool,
    ) -> bool {
        self.tree.any(self.root, window, |run, _| test(vertices(body, &self.runs[run])))
    }

    /// The runs, each with a lower bound on its distance, in the order of those bounds.
    pub fn nearest_runs<'a>(
        &self,
        body: &'a [u8],
        query: Bounds,
    ) -> impl Iterator<Item = (f64, &'a [Vertex])> {
        let runs = self.tree.nearest_first(self.root, query);
        runs.map(move |(least, run, _)| (least, vertices(body, &self.runs[run])))
    }

    pub fn bytes(&self) -> usize {
        size_of::<Self>()
            + vec_bytes(&self.runs)
            + self.tree.bytes()
            + self.raster.as_ref().map_or(0, Raster::bytes)
    }
}

/// What has been worked out about one geometry, apart from its bytes so that it can be kept.
#[derive(Default)]
pub(super) struct Outline {
    parts: Vec<(Kind, Range<usize>, Bounds)>,
    /// Empty until [`Self::prepare`].
    prepared: Vec<Option<Prepared>>,
}

impl Outline {
    #[inline]
    pub fn read(&mut self, wkb: &[u8]) {
        self.parts.clear();
        self.prepared.clear();
        for (kind, body) in bodies(wkb) {
            self.parts.push((kind, body.clone(), Part::new(kind, &wkb[body]).bounds));
        }
    }

    pub fn prepare(&mut self, wkb: &[u8]) {
        if self.prepared.is_empty() && Prepared::suits(wkb.len()) {
            self.prepared = self.parts(wkb).map(|part| Prepared::new(&part)).collect();
        }
    }

    #[inline]
    pub fn bounds(&self) -> impl Iterator<Item = Bounds> {
        self.parts.iter().map(|(.., bounds)| *bounds)
    }

    #[inline]
    fn parts<'a>(&'a self, wkb: &'a [u8]) -> impl Iterator<Item = Part<'a>> {
        self.parts.iter().enumerate().map(|(nth, (kind, body, bounds))| Part {
            kind: *kind,
            body: &wkb[body.clone()],
            bounds: *bounds,
            prepared: self.prepared.get(nth).and_then(Option::as_ref),
        })
    }

    /// Calls `work` with all parts. Most geometries have one, which needs no allocation.
    #[inline]
    pub fn with_parts<T>(&self, wkb: &[u8], work: impl FnOnce(&[Part]) -> T) -> T {
        match self.parts(wkb).next() {
            Some(only) if self.parts.len() == 1 => work(&[only]),
            _ => work(&Vec::from_iter(self.parts(wkb))),
        }
    }
}
