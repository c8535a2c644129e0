//! What all the cells of a column have in common.

use crate::files::values::notation::{Notation, is_boolean};
use crate::files::values::value::{Evidence, Width};

pub const EXAMPLE_LENGTH: usize = 40;

/// A cell to quote in a message.
#[derive(Clone)]
pub struct Example {
    pub text: String,
    pub line: usize,
}

#[derive(Clone, Copy, Default)]
pub struct Fit {
    /// How many cells it reads.
    pub cells: usize,
    pub width: Width,
    pub evidence: Evidence,
    pub has_offset: bool,
}

/// How the cells fit the two notations for numbers, or the two for dates.
pub struct Rivals {
    pub notations: [Notation; 2],
    pub fits: [Fit; 2],
    /// How many cells either reads.
    pub cells: usize,
    /// The first cell that they read differently.
    pub disputed: Option<Example>,
    /// The first cell that neither reads.
    pub stray: Option<Example>,
    pub has_comma: bool,
    /// Whether a comma has two digits or more after it, and whether a zero, as no list of numbers would.
    pub has_cents: bool,
    pub has_padded_cents: bool,
}

impl Rivals {
    fn new(notations: [Notation; 2]) -> Self {
        Self {
            notations,
            fits: Default::default(),
            cells: 0,
            disputed: None,
            stray: None,
            has_comma: false,
            has_cents: false,
            has_padded_cents: false,
        }
    }

    /// Returns whether either reads the cell.
    fn add(&mut self, cell: &str, line: usize) -> bool {
        let values = self.notations.map(|notation| notation.read(cell));
        for (fit, value) in self.fits.iter_mut().zip(&values) {
            if let Some(value) = value {
                fit.cells += 1;
                fit.has_offset |= value.has_offset;
                fit.width = fit.width.max(value.width);
                fit.evidence = fit.evidence.max(value.evidence);
            }
        }
        let example = || Example { text: cell.chars().take(EXAMPLE_LENGTH).collect(), line };
        match values.map(|value| value.map(|value| value.text)) {
            [None, None] => {
                self.stray.get_or_insert_with(example);
                return false;
            }
            [first, second] if first != second => _ = self.disputed.get_or_insert_with(example),
            _ => {}
        }
        if let Some((_, fraction)) = cell.split_once(',') {
            self.has_comma = true;
            self.has_cents |= fraction.len() > 1;
            self.has_padded_cents |= fraction.len() > 1 && fraction.starts_with('0');
        }
        self.cells += 1;
        true
    }

    /// The notation that reads all that the other does, and more.
    pub fn winner(&self) -> Option<Notation> {
        let reads_all = self.fits.map(|fit| fit.cells == self.cells);
        (reads_all[0] != reads_all[1]).then(|| self.notations[usize::from(reads_all[1])])
    }

    pub fn fit(&self, notation: Notation) -> Fit {
        self.fits[usize::from(notation == self.notations[1])]
    }
}

pub struct Profile {
    /// The cells that are not NULL.
    pub cells: usize,
    pub booleans: usize,
    pub numbers: Rivals,
    pub dates: Rivals,
    pub times: Rivals,
    /// The cells that are `.`, where a standard takes that for a missing number.
    pub dots: usize,
    /// The cells that a workbook marks as text.
    pub marked_as_text: usize,
    /// Whether a number or a date has spaces around it.
    pub is_padded: bool,
}

impl Profile {
    pub fn new() -> Self {
        let (numbers, dates) = (Rivals::new(Notation::NUMBERS), Rivals::new(Notation::DATES));
        Self {
            cells: 0,
            booleans: 0,
            numbers,
            dates,
            times: Rivals::new(Notation::TIMES),
            dots: 0,
            marked_as_text: 0,
            is_padded: false,
        }
    }

    /// The cell is trimmed, and not NULL.
    pub fn add(&mut self, cell: &str, line: usize, was_padded: bool) {
        self.booleans += usize::from(is_boolean(cell));
        let is_value = self.numbers.add(cell, line) | self.add_text(cell, line);
        self.is_padded |= is_value && was_padded;
    }

    /// For a cell that its file marks as no number. Returns whether it is a date or a time.
    pub fn add_text(&mut self, cell: &str, line: usize) -> bool {
        self.cells += 1;
        self.dates.add(cell, line) | self.times.add(cell, line)
    }
}
