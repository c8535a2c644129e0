//! Recognises formulas for the distance on a sphere by their values, and not by their spelling.
//!
//! The haversine formula and the spherical law of cosines, in any unit and order, both contain a
//! linear function of the squared chord between two points. An expression is read as a short
//! polynomial in the sines and cosines of two coordinates from each side. If it agrees with such a
//! function at many scattered points, it is taken to be that function (polynomial identity
//! testing).
//!
//! An index can then bound the chord between points in three dimensions.

use std::f64::consts::PI;
use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_expr::expressions::{BinaryExpr, CastExpr};

use crate::condition::scope::{Reads, Scope};
use crate::condition::spelling::{built_in_call, number};
use crate::intervals::{Line, MAX_COORDINATE};
use crate::kernels::{PerRole, Role};

const MAX_NODES: usize = 96;
const TRIED_POINTS: usize = 24;
/// How closely a formula must agree at the tried points, as a share of its range.
const TOLERANCE: f64 = 4e-14;
/// How far rounding may move a formula's value, as a share of its range and offset.
const SLACK: f64 = 3e-13;
const SINGLE_PRECISION_SLACK: f64 = 1e-5;

/// An expression that is a linear function of the squared chord between two points.
pub(crate) struct OnSphere {
    /// Latitude and longitude.
    pub points: PerRole<[PhysicalExprRef; 2]>,
    pub to_radians: f64,
    pub line: Line,
}

#[derive(Clone)]
enum Polynomial {
    Number(f64),
    Coordinate(Role, usize),
    Sum(Box<[Polynomial; 2]>),
    Product(Box<[Polynomial; 2]>),
    /// A sine or a cosine.
    Wave(fn(f64) -> f64, Box<Polynomial>),
}

impl Polynomial {
    fn times(self, factor: f64) -> Self {
        Self::Product(Box::new([self, Self::Number(factor)]))
    }

    fn at(&self, point: &PerRole<[f64; 2]>) -> f64 {
        match self {
            Self::Number(number) => *number,
            Self::Coordinate(role, nth) => point[*role][*nth],
            Self::Sum(parts) => parts[0].at(point) + parts[1].at(point),
            Self::Product(parts) => parts[0].at(point) * parts[1].at(point),
            Self::Wave(of, angle) => of(angle.at(point)),
        }
    }

    /// The slope, in the build side's first coordinate, of the first angle that depends on it.
    fn rate(&self) -> Option<f64> {
        let at = |value| PerRole { build: [value, 0.0], probe: [0.0; 2] };
        match self {
            Self::Wave(_, angle) => Some((angle.at(&at(1.0)) - angle.at(&at(0.0))).abs())
                .filter(|rate| rate.is_normal()),
            Self::Sum(parts) | Self::Product(parts) => parts.iter().find_map(Self::rate),
            _ => None,
        }
    }
}

struct PolynomialReader<'a> {
    scope: &'a Scope,
    coordinates: PerRole<Vec<PhysicalExprRef>>,
    nodes: usize,
    is_single_precision: bool,
}

impl PolynomialReader<'_> {
    /// A one-sided part that is no polynomial itself becomes one of its side's two coordinates.
    fn read(&mut self, expr: &PhysicalExprRef) -> Option<Polynomial> {
        let data_type = self.scope.data_type(expr).filter(DataType::is_numeric)?;
        self.nodes += 1;
        self.is_single_precision |= data_type == DataType::Float32;
        if let Some(number) = number(expr) {
            return Some(Polynomial::Number(number));
        }
        let known = self.coordinates.clone();
        let parts = (self.nodes <= MAX_NODES).then(|| self.read_parts(expr, &data_type))?;
        let (None, Reads::Only(role)) = (&parts, self.scope.reads(expr)) else { return parts };
        self.coordinates = known;
        let own = &mut self.coordinates[role];
        if !own.contains(expr) {
            own.push(Arc::clone(expr));
        }
        own.iter()
            .position(|one| one == expr)
            .filter(|&nth| nth < 2 && data_type != DataType::Float16)
            .map(|nth| Polynomial::Coordinate(role, nth))
    }

    fn read_parts(&mut self, expr: &PhysicalExprRef, data_type: &DataType) -> Option<Polynomial> {
        let is_float = matches!(data_type, DataType::Float32 | DataType::Float64);
        if let Some(cast) = expr.downcast_ref::<CastExpr>().filter(|_| is_float) {
            return self.read(cast.expr());
        }
        if let Some(binary) = expr.downcast_ref::<BinaryExpr>() {
            let (left, right) = (self.read(binary.left())?, self.read(binary.right())?);
            return match (binary.op(), right) {
                // Narrow integers could wrap.
                _ if data_type.is_integer() && *data_type != DataType::Int64 => None,
                (Operator::Plus, right) => Some(Polynomial::Sum(Box::new([left, right]))),
                (Operator::Minus, right) => {
                    Some(Polynomial::Sum(Box::new([left, right.times(-1.0)])))
                }
                (Operator::Multiply, right) => Some(Polynomial::Product(Box::new([left, right]))),
                (Operator::Divide, Polynomial::Number(divisor)) if is_float => {
                    Some(left.times(1.0 / divisor))
                }
                _ => None,
            };
        }
        match built_in_call(expr)? {
            ("sin", [angle]) => Some(Polynomial::Wave(f64::sin, Box::new(self.read(angle)?))),
            ("cos", [angle]) => Some(Polynomial::Wave(f64::cos, Box::new(self.read(angle)?))),
            ("radians", [degrees]) => Some(self.read(degrees)?.times(PI / 180.0)),
            ("power", [base, exponent]) if number(exponent) == Some(2.0) => {
                Some(Polynomial::Product(Box::new([self.read(base)?, self.read(base)?])))
            }
            _ => None,
        }
    }
}

fn squared_chord(angles: PerRole<[f64; 2]>) -> f64 {
    let point = |[latitude, longitude]: [f64; 2]| {
        [latitude.cos() * longitude.cos(), latitude.cos() * longitude.sin(), latitude.sin()]
    };
    point(angles.build)
        .into_iter()
        .zip(point(angles.probe))
        .map(|(one, other)| (one - other).powi(2))
        .sum()
}

impl OnSphere {
    pub fn of(expr: &PhysicalExprRef, scope: &Scope) -> Option<Self> {
        let mut reader = PolynomialReader {
            scope,
            coordinates: PerRole::default(),
            nodes: 0,
            is_single_precision: false,
        };
        let formula = reader.read(expr)?;
        let PerRole { build, probe } = reader.coordinates;
        let points =
            PerRole::<[_; 2]> { build: build.try_into().ok()?, probe: probe.try_into().ok()? };
        let share = if reader.is_single_precision { SINGLE_PRECISION_SLACK } else { SLACK };
        // Eight readings are tried: the angles may be halved, as in the haversine, and either side
        // may have its longitude first.
        let rate = formula.rate()?;
        let guesses = (0..8).map(|bits| {
            (rate * f64::from(1 + (bits & 1)), PerRole { build: bits & 2 > 0, probe: bits & 4 > 0 })
        });
        guesses.into_iter().find_map(|(to_radians, is_swapped): (f64, PerRole<bool>)| {
            let value = |angles: PerRole<[f64; 2]>| {
                let coordinates = |role: Role| {
                    swapped(angles[role].map(|angle| angle / to_radians), is_swapped[role])
                };
                formula.at(&PerRole {
                    build: coordinates(Role::Build),
                    probe: coordinates(Role::Probe),
                })
            };
            let at_zero = value(PerRole::default());
            let slope = (value(PerRole { build: [0.0; 2], probe: [0.0, PI] }) - at_zero) / 4.0;
            let range = 4.0 * slope.abs();
            let agrees = |nth: usize| {
                // The multiples of the roots of primes, modulo one, scatter evenly.
                let angle = |prime: f64| {
                    MAX_COORDINATE * (2.0 * (prime.sqrt() * (nth + 1) as f64).fract() - 1.0)
                };
                let angles =
                    PerRole { build: [angle(2.0), angle(3.0)], probe: [angle(5.0), angle(7.0)] };
                (value(angles) - at_zero - slope * squared_chord(angles)).abs() <= TOLERANCE * range
            };
            let point = |role: Role| swapped(points[role].clone(), is_swapped[role]);
            (range.is_normal() && (0..TRIED_POINTS).all(agrees)).then(|| Self {
                points: PerRole { build: point(Role::Build), probe: point(Role::Probe) },
                to_radians,
                line: Line { at_zero, slope, slack: (range + at_zero.abs()) * share },
            })
        })
    }
}

fn swapped<T>([first, second]: [T; 2], is_swapped: bool) -> [T; 2] {
    if is_swapped { [second, first] } else { [first, second] }
}
