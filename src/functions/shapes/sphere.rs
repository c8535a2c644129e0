//! Distances between points on a sphere, and their index.
//!
//! A point becomes a unit vector, and the R-tree has three dimensions. The chord between two vectors
//! grows with their angle, so the poles and the 180th meridian need no special cases.

use datafusion::arrow::array::ArrayRef;
use datafusion::arrow::buffer::ScalarBuffer;
use datafusion::common::Result;

use super::columns::points;
use super::index::{TopK, radii};
use super::rtree::{Forest, Narrow, arrange};
use super::segments::{Bounds, Xy};
use crate::kernels::vec_bytes;
use crate::support::{BuildRows, BuildSize, Cursor, Index, IndexBuilder, ProbeRows};

/// The mean radius of the WGS 84 ellipsoid, which PostGIS uses.
const EARTH_METRES: f64 = 6_371_008.771_415_059;
/// It covers the rounding of a chord, which is about 1e-15.
const CHORD_MARGIN: f64 = 1e-13;

type Vector = [f64; 3];

pub(super) fn unit_vector([longitude, latitude]: Xy) -> Vector {
    let (east, north) = (longitude.to_radians().sin_cos(), latitude.to_radians().sin_cos());
    [north.1 * east.1, north.1 * east.0, north.0]
}

/// The angle comes from its sine and its cosine, which is accurate for near and for opposite points.
pub(super) fn metres([a, b, c]: Vector, [x, y, z]: Vector) -> f64 {
    let cross = [b * z - c * y, c * x - a * z, a * y - b * x];
    let sine = cross.iter().map(|own| own * own).sum::<f64>().sqrt();
    EARTH_METRES * sine.atan2(a * x + b * y + c * z)
}

/// A box around the vector that holds all points within a distance.
fn around(vector: Vector, metres: f64) -> Bounds<3> {
    let angle = (metres.max(0.0) / EARTH_METRES).min(std::f64::consts::PI);
    Bounds::at(vector).widened(2.0 * (angle / 2.0).sin() + CHORD_MARGIN)
}

fn vectors(key: &ArrayRef) -> Result<Vec<Vector>> {
    let points = points(key, "ST_DistanceSphere")?.into_iter();
    Ok(points.map(|point| unit_vector(point.unwrap_or_default())).collect())
}

#[derive(Debug)]
pub(super) struct Builder {
    pub is_top_k: bool,
}

struct SphereIndex {
    is_top_k: bool,
    radii: Option<ScalarBuffer<f64>>,
    /// The vector and the row of each of the forest's boxes.
    entries: Vec<(Vector, u32)>,
    forest: Forest<3>,
    roots: Vec<u32>,
}

impl IndexBuilder for Builder {
    fn peak_bytes(&self, size: &BuildSize) -> usize {
        size.rows * (136 + Forest::<3>::BYTES_PER_BOX)
    }

    fn build(&self, rows: &BuildRows) -> Result<Option<Box<dyn Index>>> {
        let (vectors, radii) = (vectors(&rows.keys()[0])?, radii(rows.keys()));
        let mut boxes = Vec::from_iter(vectors.iter().zip(0_u32..).map(|(&vector, row)| {
            let widened = radii.as_ref().map(|all| around(vector, all[row as usize]));
            (Narrow::from(widened.unwrap_or(Bounds::at(vector))), row)
        }));
        let (mut forest, mut roots) = (Forest::default(), vec![]);
        for group in rows.groups() {
            arrange(&mut boxes[group.rows()], rows.workers)?;
            roots.push(forest.add(boxes[group.rows()].iter().map(|(own, _)| *own)));
        }
        let entries = boxes.into_iter().map(|(_, row)| (vectors[row as usize], row)).collect();
        Ok(Some(Box::new(SphereIndex { is_top_k: self.is_top_k, radii, entries, forest, roots })))
    }
}

impl Index for SphereIndex {
    fn bytes(&self) -> usize {
        vec_bytes(&self.entries) + self.forest.bytes()
    }

    fn search(&self, rows: ProbeRows) -> Result<Box<dyn Cursor + '_>> {
        let (vectors, radii, top_k) =
            (vectors(&rows.keys()[0])?, radii(rows.keys()), TopK::of(&rows));
        Ok(rows.for_each(move |row, group, out| {
            let (own, root) = (vectors[row], self.roots[group.number()]);
            let measure = |at: usize, _: f64| (metres(own, self.entries[at].0), self.entries[at].1);
            if self.is_top_k {
                let least = |chord: f64| {
                    2.0 * EARTH_METRES * ((chord - CHORD_MARGIN) / 2.0).clamp(0.0, 1.0).asin()
                };
                let by_box = self.forest.nearest_first(root, Bounds::at(own));
                top_k.select(by_box.map(|(chord, at, _)| (least(chord), at)), measure, |found| {
                    out.push(row, found)
                });
                return Ok(());
            }
            let radius = radii.as_ref().map(|all| all[row]);
            self.forest.any(root, around(own, radius.unwrap_or(0.0)), |at, _| {
                let (metres, found) = measure(at, f64::INFINITY);
                let radius = radius.or(self.radii.as_ref().map(|all| all[found as usize]));
                if radius.is_some_and(|radius| metres <= radius) {
                    out.push(row, found as usize);
                }
                !out.wants(row)
            });
            Ok(())
        }))
    }
}
