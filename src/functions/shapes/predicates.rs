//! The spatial predicates and the distance of two whole geometries.
//!
//! Most pairs are settled by the tests on parts: those that do not intersect, those with a single
//! point, and those whose paths do not meet. Only the rest need `relate`.

use super::geometry::Kind;
use super::parts::{Location, Part, parts};
use super::relate::relate;
use super::segments::{Vertex, Xy, xy};
use super::wkb::{of_point, take_kind};

/// All of them imply that the geometries intersect, except that two empty ones are equal.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Predicate {
    Intersects,
    Contains,
    Within,
    Covers,
    CoveredBy,
    Touches,
    Crosses,
    Overlaps,
    Equals,
}

/// A geometry as one operand of a test.
#[derive(Clone, Copy)]
pub(super) struct Operand<'a> {
    pub wkb: &'a [u8],
    /// It may leave out the parts whose boxes meet no part of the other operand.
    pub parts: &'a [Part<'a>],
}

fn any_pair(one: &[Part], other: &[Part], test: impl Fn(&Part, &Part) -> bool) -> bool {
    one.iter().any(|one| other.iter().any(|other| test(one, other)))
}

pub(super) fn intersect(one: &[Part], other: &[Part]) -> bool {
    any_pair(one, other, |one, other| one.intersects(other))
}

/// The lesser of the distance and `best`. It may stop at any distance up to `enough`.
pub(super) fn distance_below(one: &[Part], other: &[Part], mut best: f64, enough: f64) -> f64 {
    for (one, other) in one.iter().flat_map(|one| other.iter().map(move |other| (one, other))) {
        best = one.distance_below(other, best, enough);
        if best <= enough {
            break;
        }
    }
    best
}

/// Nothing is within a negative radius, or within NaN.
#[inline]
pub(super) fn are_within(one: &[Part], other: &[Part], radius: f64) -> bool {
    let radius = radius.clamp(-1.0, f64::MAX);
    radius >= 0.0 && distance_below(one, other, radius.next_up(), radius) <= radius
}

impl Operand<'_> {
    #[inline]
    pub fn kind(&self) -> Option<Kind> {
        take_kind(&mut { self.wkb })
    }

    #[inline]
    fn as_point(&self) -> Option<Xy> {
        self.parts.first().filter(|_| self.kind() == Some(Kind::Point)).map(Part::start)
    }

    /// It must not be a collection. The boundary of lines is the points at which an odd number end.
    #[inline]
    fn locate(&self, point: Xy) -> Location {
        if self.parts.first().is_some_and(|first| first.kind == Kind::Polygon) {
            return self
                .parts
                .iter()
                .map(|part| part.locate(point))
                .max()
                .unwrap_or(Location::Exterior);
        }
        let wkb = of_point(point);
        if !intersect(self.parts, &[Part::new(Kind::Point, &wkb[5..])]) {
            return Location::Exterior;
        }
        let lines =
            self.parts.iter().filter(|part| part.kind == Kind::LineString).flat_map(Part::paths);
        let ends = lines.flat_map(|line| [&line[0], &line[line.len() - 1]]);
        if ends.filter(|end| xy(end) == point).count() % 2 == 1 {
            Location::Boundary
        } else {
            Location::Interior
        }
    }

    /// Whether it covers a geometry that it intersects, if that can be told from vertices alone.
    fn covers(&self, other: &Self) -> Option<bool> {
        let is_outside = |vertex: &Vertex| self.locate(xy(vertex)) == Location::Exterior;
        if parts(other.wkb).flat_map(|part| part.paths()).flatten().any(is_outside) {
            return Some(false);
        }
        let are_apart = self.parts[0].kind == Kind::Polygon
            && !any_pair(self.parts, other.parts, |one, other| one.paths_meet(other));
        // All that is left to fail is a hole within one of the other's polygons.
        are_apart.then(|| {
            !any_pair(self.parts, other.parts, |own, other| {
                let is_inside = |run: &[Vertex]| other.locate(xy(&run[0])) == Location::Interior;
                other.kind == Kind::Polygon && own.any_run(other.bounds, is_inside)
            })
        })
    }
}

impl Predicate {
    /// The same test, with its operands the other way round.
    pub fn converse(self) -> Self {
        match self {
            Self::Contains => Self::Within,
            Self::Within => Self::Contains,
            Self::Covers => Self::CoveredBy,
            Self::CoveredBy => Self::Covers,
            symmetric => symmetric,
        }
    }

    /// Neither geometry may be empty.
    #[inline]
    pub fn holds(self, one: Operand, other: Operand) -> bool {
        use Predicate::*;
        if self == Intersects {
            return intersect(one.parts, other.parts);
        }
        let is_swapped = match self {
            Within | CoveredBy => true,
            Contains | Covers => false,
            // One order of the operands gives a symmetric test one answer, even for invalid input.
            _ => (one.kind(), one.wkb) < (other.kind(), other.wkb),
        };
        let (test, one, other) =
            if is_swapped { (self.converse(), other, one) } else { (self, one, other) };
        let are_simple =
            [one, other].iter().all(|own| own.kind() != Some(Kind::GeometryCollection));
        if let Some(point) = other.as_point().filter(|_| are_simple && test != Equals) {
            return matches!(
                (test, one.locate(point)),
                (Contains | Covers, Location::Interior) | (Covers | Touches, Location::Boundary)
            );
        }
        if !intersect(one.parts, other.parts) {
            return false;
        }
        let paths_meet = || any_pair(one.parts, other.parts, |one, other| one.paths_meet(other));
        let settled = match test {
            Contains | Covers if are_simple => one.covers(&other),
            Touches | Equals if are_simple && !paths_meet() => Some(false),
            _ => None,
        };
        settled.unwrap_or_else(|| relate(test, one, other))
    }
}
