//! Sets of SQL values, and the basic operations of interval arithmetic on them.
//!
//! A set is a range of floats, with flags for whether it holds numbers, NaN of either sign, or
//! NULL. [`Intervals`] has 16 sets side by side, one in each SIMD *lane*. The result of an
//! operation contains its result on every choice of values from the operands:
//!
//! ```text
//! [1, 2] + [10, 20] = [11, 22]        [-3, 2] squared = [0, 9]
//! ```
//!
//! Rounding is monotone, so a 64-bit float operation on the ends of its operands gives the ends of
//! its result, and no outward rounding is needed. A truth value is the number 0 or 1.

use crate::kernels::lanes_where;

pub(crate) const LANES: usize = 16;
pub(crate) type Lanes = [f64; LANES];
/// A bit for each lane.
pub(crate) type Mask = u16;

/// From here on, a float does not hold every integer.
pub(crate) const EXACT_INTEGERS: f64 = (1u64 << 53) as f64;
/// Sort keys are clamped to this magnitude, which leaves room beyond it for infinity, NaN and NULL.
pub(crate) const HUGE: f64 = 1e300;
/// A relative error that covers a few roundings, and the errors of a mathematical library.
pub(crate) const ROUNDING: f64 = 1e-14;

/// The lanes that may hold each class of value. DataFusion sorts a NaN with its sign bit set below
/// all numbers (`least_nan`), and any other NaN above them (`greatest_nan`).
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct ValueClasses {
    pub number: Mask,
    pub least_nan: Mask,
    pub greatest_nan: Mask,
    pub null: Mask,
}

#[derive(Clone, Copy, Debug, Default)]
#[repr(C, align(64))]
pub(crate) struct Intervals {
    /// The lower bounds. Like the upper ones they are never NaN, and mean nothing in a lane without
    /// numbers.
    pub least: Lanes,
    pub greatest: Lanes,
    pub classes: ValueClasses,
}

/// Like `std::array::from_fn`, which is not inlined and so would not use the SIMD instructions.
#[inline(always)]
pub(crate) fn each_lane<T: Copy + Default>(of: impl Fn(usize) -> T) -> [T; LANES] {
    let mut lanes = [T::default(); LANES];
    for (lane, value) in lanes.iter_mut().enumerate() {
        *value = of(lane);
    }
    lanes
}

#[inline(always)]
pub(crate) fn has(mask: Mask, lane: usize) -> bool {
    u32::from(mask) >> lane & 1 == 1
}

/// A minimum that is cheaper than `f64::min`. Like [`greater`], it gives `other` if either is NaN.
#[inline(always)]
pub(crate) fn lesser(one: f64, other: f64) -> f64 {
    if one < other { one } else { other }
}

#[inline(always)]
pub(crate) fn greater(one: f64, other: f64) -> f64 {
    if one > other { one } else { other }
}

impl ValueClasses {
    #[inline(always)]
    pub fn nan(self) -> Mask {
        self.least_nan | self.greatest_nan
    }

    /// The lanes that may hold something other than NULL.
    #[inline(always)]
    pub fn value(self) -> Mask {
        self.number | self.nan()
    }

    /// The classes of the result of a binary operation that propagates NULL and NaN.
    #[inline(always)]
    pub fn with(self, other: Self) -> Self {
        let (number, null) = (self.number & other.number, self.null | other.null);
        let both = self.value() & other.value();
        let least_nan = (self.least_nan | other.least_nan) & both;
        Self { number, least_nan, greatest_nan: (self.nan() | other.nan()) & both, null }
    }

    /// Adds NaN of both signs to these lanes, since the sign of a new NaN depends on the processor.
    #[inline(always)]
    pub fn or_nan(self, lanes: Mask) -> Self {
        Self { least_nan: self.least_nan | lanes, greatest_nan: self.greatest_nan | lanes, ..self }
    }

    /// Applies `change` to the mask of each class.
    #[inline(always)]
    pub fn map(self, change: impl Fn(Mask) -> Mask) -> Self {
        Self {
            number: change(self.number),
            least_nan: change(self.least_nan),
            greatest_nan: change(self.greatest_nan),
            null: change(self.null),
        }
    }

    #[inline(always)]
    pub fn or(self, other: Self) -> Self {
        Self {
            number: self.number | other.number,
            least_nan: self.least_nan | other.least_nan,
            greatest_nan: self.greatest_nan | other.greatest_nan,
            null: self.null | other.null,
        }
    }
}

impl Intervals {
    #[inline(always)]
    pub fn numbers(least: f64, greatest: f64) -> Self {
        let classes = ValueClasses { number: Mask::MAX, ..ValueClasses::default() };
        Self { least: [least; LANES], greatest: [greatest; LANES], classes }
    }

    pub fn null() -> Self {
        Self {
            classes: ValueClasses { null: Mask::MAX, ..ValueClasses::default() },
            ..Self::default()
        }
    }

    /// Makes intervals from their ends. An end that is NaN becomes infinite.
    #[inline(always)]
    pub fn between(least: Lanes, greatest: Lanes, classes: ValueClasses) -> Self {
        Self {
            least: each_lane(|lane| greater(least[lane], f64::NEG_INFINITY)),
            greatest: each_lane(|lane| lesser(greatest[lane], f64::INFINITY)),
            classes,
        }
    }

    #[inline(always)]
    pub fn truth(may_be_true: Mask, may_be_false: Mask, null: Mask) -> Self {
        Self {
            least: each_lane(|lane| if has(may_be_false, lane) { 0.0 } else { 1.0 }),
            greatest: each_lane(|lane| if has(may_be_true, lane) { 1.0 } else { 0.0 }),
            classes: ValueClasses {
                number: may_be_true | may_be_false,
                null,
                ..ValueClasses::default()
            },
        }
    }

    #[inline(always)]
    pub fn may_be_true(&self) -> Mask {
        self.classes.number & lanes_where(|lane| self.greatest[lane] > 0.0)
    }

    #[inline(always)]
    pub fn may_be_false(&self) -> Mask {
        self.classes.number & lanes_where(|lane| self.least[lane] < 1.0)
    }

    #[inline(always)]
    pub fn infinite(&self) -> Mask {
        lanes_where(|lane| greater(-self.least[lane], self.greatest[lane]) == f64::INFINITY)
    }

    #[inline(always)]
    pub fn zero(&self) -> Mask {
        lanes_where(|lane| (self.least[lane] <= 0.0) & (self.greatest[lane] >= 0.0))
    }

    #[inline(always)]
    pub fn add(&self, other: &Self) -> Self {
        let classes = self.classes.with(other.classes);
        // Infinities of opposite signs add up to NaN.
        let opposed = lanes_where(|lane| {
            (self.least[lane] + other.greatest[lane]).is_nan()
                | (self.greatest[lane] + other.least[lane]).is_nan()
        });
        Self::between(
            each_lane(|lane| self.least[lane] + other.least[lane]),
            each_lane(|lane| self.greatest[lane] + other.greatest[lane]),
            classes.or_nan(opposed & classes.number),
        )
    }

    /// Negates the numbers but keeps the sign of a NaN, as subtraction does with its right operand.
    #[inline(always)]
    pub fn opposite(&self) -> Self {
        Self {
            least: each_lane(|lane| -self.greatest[lane]),
            greatest: each_lane(|lane| -self.least[lane]),
            ..*self
        }
    }

    /// The least and the greatest result on the four pairs of ends, ignoring results that are NaN.
    #[inline(always)]
    pub fn at_corners(&self, other: &Self, operation: impl Fn(f64, f64) -> f64) -> Self {
        let (mut least, mut greatest) = ([f64::INFINITY; LANES], [f64::NEG_INFINITY; LANES]);
        for (own, others) in [
            (&self.least, &other.least),
            (&self.least, &other.greatest),
            (&self.greatest, &other.least),
            (&self.greatest, &other.greatest),
        ] {
            for lane in 0..LANES {
                let result = operation(own[lane], others[lane]);
                (least[lane], greatest[lane]) =
                    (lesser(result, least[lane]), greater(result, greatest[lane]));
            }
        }
        Self { least, greatest, classes: self.classes.with(other.classes) }
    }

    #[inline(always)]
    pub fn multiply(&self, other: &Self) -> Self {
        let invalid = self.zero() & other.infinite() | self.infinite() & other.zero();
        self.at_corners(
            other,
            #[inline(always)]
            |one, other| one * other,
        )
        .or_anything(invalid)
    }

    /// `is_whole` says that the divisor is an integer and so is never -0.0. A divisor range that
    /// starts at zero then gives quotients of one sign, unless the dividend may be zero.
    #[inline(always)]
    pub fn divide(&self, by: &Self, is_whole: bool) -> Self {
        let mut zero = by.zero();
        let mut by = *by;
        if is_whole {
            let rising = lanes_where(|lane| by.least[lane] == 0.0) & !self.zero();
            by.least = each_lane(|lane| by.least[lane] + 0.0);
            by.greatest = each_lane(|lane| by.greatest[lane] + 0.0);
            zero &= !rising;
        }
        let invalid = zero & self.zero() | self.infinite() & by.infinite();
        let quotient = self.at_corners(
            &by,
            #[inline(always)]
            |one, other| one / other,
        );
        quotient.or_between(zero, f64::NEG_INFINITY, f64::INFINITY).or_anything(invalid)
    }

    #[inline(always)]
    pub fn magnitude(&self) -> Self {
        Self {
            least: each_lane(|lane| greater(greater(self.least[lane], -self.greatest[lane]), 0.0)),
            greatest: each_lane(|lane| greater(-self.least[lane], self.greatest[lane])),
            classes: ValueClasses {
                least_nan: 0,
                greatest_nan: self.classes.nan(),
                ..self.classes
            },
        }
    }

    #[inline(always)]
    pub fn square(&self) -> Self {
        let size = self.magnitude();
        Self {
            least: each_lane(|lane| size.least[lane] * size.least[lane]),
            greatest: each_lane(|lane| size.greatest[lane] * size.greatest[lane]),
            classes: self.classes,
        }
    }

    /// Moves the ends outward by a share of their size, and then by `amount`.
    #[inline(always)]
    pub fn widened(&self, share: f64, amount: f64) -> Self {
        let moved = |end: f64, way: f64| {
            let end = end.clamp(-f64::MAX, f64::MAX);
            end + way * (end.abs() * share + amount)
        };
        Self {
            least: each_lane(|lane| lesser(moved(self.least[lane], -1.0), self.least[lane])),
            greatest: each_lane(|lane| {
                greater(moved(self.greatest[lane], 1.0), self.greatest[lane])
            }),
            classes: self.classes,
        }
    }

    /// The relative error with which floats hold the integers of the first lane. Returns `None` if
    /// those integers could leave `least..=greatest`, and so wrap.
    pub fn unwrapped_share(&self, least: f64, greatest: f64) -> Option<f64> {
        let wide = self.widened(ROUNDING, 0.0);
        let is_exact = greater(-wide.least[0], wide.greatest[0]) < EXACT_INTEGERS;
        (wide.least[0] >= least && wide.greatest[0] <= greatest).then_some(if is_exact {
            0.0
        } else {
            ROUNDING
        })
    }

    /// Replaces the ends in these lanes.
    #[inline(always)]
    pub fn or_between(&self, lanes: Mask, least: f64, greatest: f64) -> Self {
        if lanes == 0 {
            return *self;
        }
        Self {
            least: each_lane(|lane| if has(lanes, lane) { least } else { self.least[lane] }),
            greatest: each_lane(
                |lane| if has(lanes, lane) { greatest } else { self.greatest[lane] },
            ),
            classes: self.classes,
        }
    }

    /// Lets the numbers in these lanes be any number or NaN.
    #[inline(always)]
    pub fn or_anything(&self, lanes: Mask) -> Self {
        let classes = self.classes.or_nan(lanes & self.classes.number);
        Self { classes, ..self.or_between(lanes, f64::NEG_INFINITY, f64::INFINITY) }
    }

    /// The values of `self` in the lanes `own`, together with those of `other` in `others`.
    #[inline(always)]
    pub fn united(&self, own: Mask, other: &Self, others: Mask) -> Self {
        let one = self.classes.map(|lanes| lanes & own);
        let two = other.classes.map(|lanes| lanes & others);
        let end = |own: &Lanes, others: &Lanes, pick: fn(f64, f64) -> f64| {
            each_lane(|lane| {
                let first = if has(one.number, lane) { own[lane] } else { others[lane] };
                pick(first, if has(two.number, lane) { others[lane] } else { first })
            })
        };
        Self {
            least: end(&self.least, &other.least, lesser),
            greatest: end(&self.greatest, &other.greatest, greater),
            classes: one.or(two),
        }
    }

    /// SQL's `greatest`, which ignores NULL operands.
    #[inline(always)]
    pub fn greater_of(&self, other: &Self) -> Self {
        let (one, two) = (self.classes, other.classes);
        let both = Self {
            least: each_lane(|lane| greater(self.least[lane], other.least[lane])),
            greatest: each_lane(|lane| greater(self.greatest[lane], other.greatest[lane])),
            classes: ValueClasses {
                number: one.number & two.number,
                greatest_nan: one.greatest_nan | two.greatest_nan,
                ..ValueClasses::default()
            },
        };
        let (yields, other_yields) = (one.null | one.least_nan, two.null | two.least_nan);
        if yields | other_yields == 0 {
            return both;
        }
        let mut all = both.united(Mask::MAX, &self.united(other_yields, other, yields), Mask::MAX);
        all.classes.null = one.null & two.null;
        all
    }

    /// Unary minus, which also flips the sign of a NaN.
    #[inline(always)]
    pub fn negated(&self) -> Self {
        let ValueClasses { least_nan, greatest_nan, .. } = self.classes;
        Self {
            classes: ValueClasses {
                least_nan: greatest_nan,
                greatest_nan: least_nan,
                ..self.classes
            },
            ..self.opposite()
        }
    }

    /// The lanes in which `self < other` may hold, or `self <= other` with `or_equal`.
    #[inline(always)]
    pub fn may_be_below(&self, other: &Self, or_equal: bool) -> Mask {
        let numbers = match or_equal {
            true => lanes_where(|lane| self.least[lane] <= other.greatest[lane]),
            false => lanes_where(|lane| self.least[lane] < other.greatest[lane]),
        };
        let (one, two) = (self.classes, other.classes);
        numbers & one.number & two.number
            | one.least_nan & two.value()
            | one.value() & two.greatest_nan
    }
}
