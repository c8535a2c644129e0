//! What all the cells of a column have in common.

use super::notation::{Evidence, Notation, Width, is_boolean};
use super::row::Row;

/// A cell to quote in a message.
#[derive(Clone)]
pub(super) struct Example {
    pub text: String,
    pub line: usize,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Fit {
    /// How many cells it reads.
    pub cells: usize,
    pub width: Width,
    pub evidence: Evidence,
}

/// How the cells fit the two notations for numbers, or the two for dates.
pub(super) struct Rivals {
    pub notations: [Notation; 2],
    pub fits: [Fit; 2],
    /// How many cells either reads.
    pub cells: usize,
    /// The first cell that they read differently.
    pub disputed: Option<Example>,
    /// The first cell that neither reads.
    pub stray: Option<Example>,
}

impl Rivals {
    fn new(notations: [Notation; 2]) -> Self {
        Self { notations, fits: Default::default(), cells: 0, disputed: None, stray: None }
    }

    /// Returns whether either reads the cell.
    fn add(&mut self, cell: &str, line: usize) -> bool {
        let values = self.notations.map(|notation| notation.read(cell));
        for (fit, value) in self.fits.iter_mut().zip(&values) {
            if let Some(value) = value {
                fit.cells += 1;
                fit.width = fit.width.max(value.width);
                fit.evidence = fit.evidence.max(value.evidence);
            }
        }
        let example = || Example { text: cell.chars().take(40).collect(), line };
        match values.map(|value| value.map(|value| value.text)) {
            [None, None] => {
                self.stray.get_or_insert_with(example);
                return false;
            }
            [first, second] if first != second => _ = self.disputed.get_or_insert_with(example),
            _ => {}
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

pub(super) struct Profile {
    /// The cells that are not NULL.
    pub cells: usize,
    pub booleans: usize,
    pub numbers: Rivals,
    pub dates: Rivals,
    /// Whether a number or a date has spaces around it.
    pub is_padded: bool,
}

impl Profile {
    pub fn new() -> Self {
        let (numbers, dates) = (Rivals::new(Notation::NUMBERS), Rivals::new(Notation::DATES));
        Self { cells: 0, booleans: 0, numbers, dates, is_padded: false }
    }

    pub fn add(&mut self, row: &Row, at: usize, nulls: &[String]) {
        let cell = row.cell(at).trim();
        if cell.is_empty() || nulls.iter().any(|null| null == cell) {
            return;
        }
        self.cells += 1;
        self.booleans += usize::from(is_boolean(cell));
        let is_value = self.numbers.add(cell, row.line) | self.dates.add(cell, row.line);
        self.is_padded |= is_value && row.is_padded(at);
    }
}
