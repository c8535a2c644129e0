//! Reads a GeoJSON geometry.
//!
//! Numbers are parsed from their text here, because `serde_json` may round the last bit wrongly,
//! which would move a point off the border that it lies on.

use std::collections::HashMap;

use datafusion::common::{Result, exec_datafusion_err, exec_err};
use serde_json::value::RawValue;

use super::geometry::{Geometry, Kind, Position, check_nesting};

pub(super) fn read(text: &str) -> Result<Geometry> {
    geometry(text, 0).map_err(|cause| {
        exec_datafusion_err!("the text is no GeoJSON geometry: {}", cause.message())
    })
}

#[cfg(feature = "files")]
pub(crate) fn as_wkb(text: &str) -> Result<Vec<u8>> {
    let mut bytes = vec![];
    super::wkb::write(&read(text)?, &mut bytes);
    Ok(bytes)
}

fn list<T>(text: &str, mut item: impl FnMut(&str) -> Result<T>) -> Result<Vec<T>> {
    let items: Vec<&RawValue> =
        serde_json::from_str(text).map_err(|_| exec_datafusion_err!("an array is missing"))?;
    items.into_iter().map(|own| item(own.get())).collect()
}

fn geometry(text: &str, depth: usize) -> Result<Geometry> {
    check_nesting(depth)?;
    let members: HashMap<String, &RawValue> =
        serde_json::from_str(text).map_err(|cause| exec_datafusion_err!("{cause}"))?;
    let member = |name: &str| {
        members
            .get(name)
            .map(|own| own.get())
            .ok_or_else(|| exec_datafusion_err!("it has no {name}"))
    };
    let name = member("type")?.trim_matches('"');
    match Kind::ALL.into_iter().find(|kind| format!("{kind:?}").eq_ignore_ascii_case(name)) {
        Some(kind @ Kind::GeometryCollection) => {
            multiple(kind, list(member("geometries")?, |own| geometry(own, depth + 1))?)
        }
        Some(kind) => match kind.of_members() {
            Some(inner) => {
                check_nesting(depth + 1)?;
                multiple(kind, list(member("coordinates")?, |own| single(inner, own))?)
            }
            None => single(kind, member("coordinates")?),
        },
        None => exec_err!("its type is {}", String::from_iter(name.chars().take(40))),
    }
}

fn multiple(kind: Kind, members: Vec<Geometry>) -> Result<Geometry> {
    let has_z = members.iter().any(|member| member.has[0]);
    let mut all = Geometry::multiple(kind, [false; 2], members)?;
    all.set_z_and_m([has_z, false]);
    Ok(all)
}

fn single(kind: Kind, coordinates: &str) -> Result<Geometry> {
    let mut has_z = false;
    let mut position = |text: &str| -> Result<Position> {
        let number =
            |own: &str| own.parse().map_err(|_| exec_datafusion_err!("a number is missing"));
        match list(text, number)?[..] {
            [] if kind == Kind::Point => Ok([f64::NAN; 4]),
            [x, y] => Ok([x, y, 0.0, 0.0]),
            [x, y, z, ..] => {
                has_z = true;
                Ok([x, y, z, 0.0])
            }
            _ => exec_err!("a position has fewer than two numbers"),
        }
    };
    let paths = match kind {
        Kind::Point => vec![vec![position(coordinates)?]],
        Kind::LineString => vec![list(coordinates, position)?],
        _ => list(coordinates, |ring| list(ring, &mut position))?,
    };
    Geometry::single(kind, [has_z, false], paths)
}
