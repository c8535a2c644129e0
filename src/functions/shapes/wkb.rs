//! Reads and writes well-known binary (WKB), in ISO's and PostGIS's variants and either byte order.
//!
//! *Plain* WKB is little-endian and has two dimensions, no SRID and no empty ring. Nearly all data
//! is plain, and `parts` reads it in place.

use datafusion::common::{Result, exec_datafusion_err, exec_err};

use super::geometry::{Geometry, Kind, MAX_COORDINATE, MAX_NESTING, Position, check_nesting};
use super::segments::{Vertex, Xy, xy};

/// PostGIS's flags in a geometry's type.
const HAS_Z: u32 = 1 << 31;
const HAS_M: u32 = 1 << 30;
const HAS_SRID: u32 = 1 << 29;

struct Reader<'a> {
    rest: &'a [u8],
    is_little_endian: bool,
}

impl Reader<'_> {
    /// The next bytes, with the least significant first.
    fn bytes<const COUNT: usize>(&mut self) -> Result<[u8; COUNT]> {
        let Some((&(mut bytes), rest)) = self.rest.split_first_chunk() else {
            return exec_err!("it ends too early");
        };
        self.rest = rest;
        if !self.is_little_endian {
            bytes.reverse();
        }
        Ok(bytes)
    }

    /// Reads a count, and that many items. Nothing is allocated for items that cannot be there.
    fn list<T>(&mut self, mut item: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        let (count, left) = (u32::from_le_bytes(self.bytes()?), self.rest.len());
        if count as usize > left / 4 {
            return exec_err!("it claims {count} items in its last {left} bytes");
        }
        (0..count).map(|_| item(self)).collect()
    }

    fn position(&mut self, [has_z, has_m]: [bool; 2]) -> Result<Position> {
        let mut next =
            |is_there| if is_there { self.bytes().map(f64::from_le_bytes) } else { Ok(0.0) };
        Ok([next(true)?, next(true)?, next(has_z)?, next(has_m)?])
    }

    fn geometry(&mut self, depth: usize) -> Result<Geometry> {
        check_nesting(depth)?;
        self.is_little_endian = match self.bytes()? {
            [order @ (0 | 1)] => order == 1,
            [other] => return exec_err!("the byte {other:#04x} is no byte order"),
        };
        let code = u32::from_le_bytes(self.bytes()?);
        let iso = code & !(HAS_Z | HAS_M | HAS_SRID);
        let Some(kind) = Kind::numbered(iso % 1000).filter(|_| iso < 4000) else {
            return exec_err!("its type {iso} is none of the seven from point to collection");
        };
        if code & HAS_SRID != 0 {
            self.bytes::<4>()?;
        }
        let has = [code & HAS_Z != 0 || iso / 1000 % 2 == 1, code & HAS_M != 0 || iso >= 2000];
        let path = |reader: &mut Self| reader.list(|reader| reader.position(has));
        match kind {
            Kind::Point => Geometry::single(kind, has, vec![vec![self.position(has)?]]),
            Kind::LineString => Geometry::single(kind, has, vec![path(self)?]),
            Kind::Polygon => Geometry::single(kind, has, self.list(path)?),
            _ => Geometry::multiple(kind, has, self.list(|reader| reader.geometry(depth + 1))?),
        }
    }
}

pub(super) fn read(bytes: &[u8]) -> Result<Geometry> {
    let mut reader = Reader { rest: bytes, is_little_endian: true };
    let geometry = reader.geometry(0).and_then(|geometry| match reader.rest.len() {
        0 => Ok(geometry),
        more => exec_err!("{more} bytes follow its end"),
    });
    geometry
        .map_err(|cause| exec_datafusion_err!("the bytes are no WKB geometry: {}", cause.message()))
}

/// Appends ISO's little-endian WKB.
pub(super) fn write(geometry: &Geometry, out: &mut Vec<u8>) {
    let count = |count: usize, out: &mut Vec<u8>| out.extend((count as u32).to_le_bytes());
    let position = |own: &Position, out: &mut Vec<u8>| {
        out.extend(geometry.coordinates(own).flat_map(f64::to_le_bytes));
    };
    let path = |own: &[Position], out: &mut Vec<u8>| {
        count(own.len(), out);
        own.iter().for_each(|own| position(own, out));
    };
    let ([z, m], first) = (geometry.has.map(usize::from), geometry.paths.first());
    out.push(1);
    count(geometry.kind as usize + 1000 * z + 2000 * m, out);
    match geometry.kind {
        Kind::Point => position(first.map_or(&[f64::NAN; 4], |only| &only[0]), out),
        Kind::LineString => path(first.map_or(&[], Vec::as_slice), out),
        Kind::Polygon => {
            count(geometry.paths.len(), out);
            geometry.paths.iter().for_each(|ring| path(ring, out));
        }
        _ => {
            count(geometry.members.len(), out);
            geometry.members.iter().for_each(|member| write(member, out));
        }
    }
}

pub(super) fn of_point([x, y]: Xy) -> [u8; 21] {
    let mut bytes = [0; 21];
    bytes[..2].fill(1);
    bytes[5..13].copy_from_slice(&x.to_le_bytes());
    bytes[13..].copy_from_slice(&y.to_le_bytes());
    bytes
}

#[inline]
pub(super) fn take_count(rest: &mut &[u8]) -> Option<u32> {
    let (count, after) = rest.split_first_chunk()?;
    *rest = after;
    Some(u32::from_le_bytes(*count))
}

/// Takes the header of a plain geometry.
#[inline]
pub(super) fn take_kind(rest: &mut &[u8]) -> Option<Kind> {
    (*rest.split_off_first()? == 1).then_some(())?;
    Kind::numbered(take_count(rest)?)
}

/// Takes a plain line or ring.
#[inline]
pub(super) fn take_path<'a>(rest: &mut &'a [u8]) -> Option<&'a [Vertex]> {
    let bytes = (take_count(rest)? as usize).checked_mul(size_of::<Vertex>())?;
    Some(rest.split_off(..bytes)?.as_chunks().0)
}

/// Whether [`read`] takes the bytes, and they are plain. It allocates nothing.
#[inline]
pub(super) fn is_plain(mut bytes: &[u8]) -> bool {
    take_plain(&mut bytes, None, 0).is_some() && bytes.is_empty()
}

fn take_plain(rest: &mut &[u8], expected: Option<Kind>, depth: usize) -> Option<()> {
    let in_range = |vertex: &Vertex| xy(vertex).iter().all(|own| own.abs() <= MAX_COORDINATE);
    let are_in_range = |path: &[Vertex]| path.iter().fold(true, |all, own| all & in_range(own));
    let kind = take_kind(rest).filter(|&kind| expected.is_none_or(|own| own == kind))?;
    let is_sound = match kind {
        Kind::Point => {
            let vertex = rest.split_off(..size_of::<Vertex>())?.first_chunk()?;
            in_range(vertex) || xy(vertex).iter().any(|own| own.is_nan())
        }
        Kind::LineString => {
            take_path(rest).is_some_and(|line| line.len() != 1 && are_in_range(line))
        }
        Kind::Polygon => (0..take_count(rest)?).all(|_| match take_path(rest) {
            Some(ring @ [first, _, .., last]) => xy(first) == xy(last) && are_in_range(ring),
            _ => false,
        }),
        _ => (0..take_count(rest)?).all(|_| {
            depth < MAX_NESTING && take_plain(rest, kind.of_members(), depth + 1).is_some()
        }),
    };
    is_sound.then_some(())
}
