//! Builds the forms and cells, and looks probe rows up in one form after another.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, NullArray, UInt32Array};
use datafusion::arrow::compute::take;
use datafusion::common::Result;

use super::cells::{Cells, Digits};
use super::field::Field;
use crate::index::candidates::{Candidates, Cursor, Demand};
use crate::index::equal::columns::KeyHasher;
use crate::index::equal::groups::{Equality, Groups};
use crate::index::keys::{for_each_null, is_narrow, words};
use crate::index::refusal::refusal;
use crate::index::role::PerRole;
use crate::index::search::{Built, KeyBatch, NO_GROUP, Search, Source};
use crate::native::vectorised;
use crate::tuning::{Branch, Threshold};
use crate::workers::Workers;

/// Deriving costs several times as much for a form as the loop does for a row.
const ROWS_PER_FORM: usize = 6;
const MAX_DERIVED_FORMS: usize = 256;
/// The inner index is asked about this many cells at a time.
const HITS_PER_SEARCH: Threshold = Threshold::new(4096, 16);
const FORMS_PER_FILL: usize = 64;

struct Rules {
    /// Each with the numbers of its held values.
    fields: Vec<(Field, Numbering)>,
    /// A held row of each form.
    forms: Vec<KeyBatch>,
    /// By form, group and the fields' numbers.
    cells: Cells,
    /// Its groups are the cells. It reads these probe keys.
    inner: Box<dyn Search>,
    inner_keys: Vec<usize>,
}

/// Gives equal values equal digits.
enum Numbering {
    Exact(Groups),
    /// Enough where the exact check follows, and a probe row then needs no second table.
    Hashed(KeyHasher),
}

impl Numbering {
    /// Returns each held row's digit too.
    fn build(field: &Field, source: &Source, workers: &Workers) -> Result<(Self, Vec<u32>)> {
        if let Field::Wildcard { .. } = field {
            return numbered(&[field.held_key()], false, source, workers)
                .map(|(groups, digits)| (Self::Exact(groups), digits));
        }
        let (own, keys) = (Self::Hashed(KeyHasher::default()), source.column(field.held_key()));
        let mut digits = keys
            .iter()
            .map(|key| own.digits(Arc::clone(key)))
            .collect::<Result<Vec<_>>>()?
            .concat();
        for_each_null(&keys, |row| digits[row] = NO_GROUP);
        Ok((own, digits))
    }

    fn digits(&self, values: ArrayRef) -> Result<Vec<u32>> {
        let rows = values.len();
        match self {
            Self::Hashed(_) if is_narrow(values.data_type()) => {
                let folded = |word: u64| {
                    ((word >> 32) as u32)
                        .wrapping_mul(0x9e37_79b1)
                        .wrapping_add(word as u32)
                        .min(NO_GROUP - 1)
                };
                let (words, mut digits) = (words(&[values])?, vec![0; rows]);
                vectorised(
                    #[inline(always)]
                    || {
                        digits
                            .iter_mut()
                            .zip(&words)
                            .for_each(|(digit, &word)| *digit = folded(word))
                    },
                );
                Ok(digits)
            }
            Self::Hashed(hasher) => Ok(hasher
                .hash(&[values], rows)?
                .into_iter()
                .map(|hash| (hash >> 33) as u32)
                .collect()),
            Self::Exact(groups) => {
                let mut digits = vec![0; rows];
                groups.look_up(&KeyBatch { rows, columns: vec![values] }, &mut digits)?;
                Ok(digits)
            }
        }
    }
}

fn is_true(flags: &ArrayRef, row: usize) -> bool {
    flags.as_boolean_opt().is_some_and(|flags| flags.is_valid(row) && flags.value(row))
}

/// Numbers the rows by these keys. They are looked up by a batch of those keys alone.
fn numbered(
    keys: &[usize],
    nulls_match: bool,
    source: &Source,
    workers: &Workers,
) -> Result<(Groups, Vec<u32>)> {
    let equal = |(probe, &broadcast)| Equality { keys: PerRole { broadcast, probe }, nulls_match };
    let equalities: Vec<Equality> = keys.iter().enumerate().map(equal).collect();
    let mut numbers: Vec<u32> =
        source.groups.iter().map(|&group| if group == NO_GROUP { group } else { 0 }).collect();
    Ok((Groups::build(&equalities, &source.batches, &mut numbers, workers)?, numbers))
}

/// Each row's form, and how many there are.
fn forms_of(fields: &[&Field], source: &Source, workers: &Workers) -> Result<(Vec<u32>, usize)> {
    let keys: Vec<usize> = fields.iter().flat_map(|field| field.form_keys()).collect();
    let (groups, mut forms) = numbered(&keys, true, source, workers)?;
    let (mut dense, mut count) = (vec![NO_GROUP; groups.count()], 0);
    for form in forms.iter_mut().filter(|form| **form != NO_GROUP) {
        if dense[*form as usize] == NO_GROUP {
            dense[*form as usize] = count;
            count += 1;
        }
        *form = dense[*form as usize];
    }
    Ok((forms, count as usize))
}

/// Without `inner_keys`, the inner index finds whole groups.
pub(in crate::index) fn build(
    fields: &[Field],
    inner_keys: Option<Vec<usize>>,
    mut source: Source,
    workers: &Workers,
    build_inner: impl FnOnce(Source) -> Result<Built>,
) -> Result<Built> {
    Branch::ParallelRules.count_if(workers.are_several());
    let mut fields: Vec<&Field> = fields.iter().collect();
    let most_forms = (source.groups.len() / ROWS_PER_FORM).min(MAX_DERIVED_FORMS);
    let form_of = loop {
        if fields.is_empty() {
            return match inner_keys {
                Some(_) => build_inner(source),
                None => Err(refusal("the held rows have too many forms")),
            };
        }
        let (form_of, count) = forms_of(&fields, &source, workers)?;
        match fields.iter().rposition(|field| matches!(field, Field::Derived { .. })) {
            Some(last) if count > most_forms => fields.remove(last),
            _ => break form_of,
        };
    };
    let numbers =
        workers.map(fields.clone(), &|field, workers| Numbering::build(field, &source, workers))?;
    let (mut cells, mut forms, mut digits) =
        (Cells::new(2 + fields.len(), form_of.len()), vec![], vec![]);
    let rows = source.batches.iter().flat_map(|batch| (0..batch.rows).map(move |at| (batch, at)));
    for (row, (batch, at)) in rows.enumerate().filter(|&(row, _)| form_of[row] != NO_GROUP) {
        if form_of[row] as usize == forms.len() {
            workers.check_cancelled()?;
            forms.push(KeyBatch {
                rows: 1,
                columns: batch.columns.iter().map(|key| key.slice(at, 1)).collect(),
            });
        }
        digits.clear();
        digits.extend([form_of[row], source.groups[row]]);
        digits.extend(fields.iter().zip(&numbers).map(|(field, (_, numbers))| match field {
            Field::Wildcard { is_wild, .. } if is_true(&batch.columns[*is_wild], at) => 0,
            _ => numbers[row],
        }));
        source.groups[row] =
            if digits.contains(&NO_GROUP) { NO_GROUP } else { cells.insert(&digits) };
    }
    source.group_count = cells.count().max(1);
    let (inner, order) = build_inner(source)?;
    let fields =
        fields.into_iter().cloned().zip(numbers.into_iter().map(|(groups, _)| groups)).collect();
    Ok((
        Box::new(Rules { fields, forms, cells, inner, inner_keys: inner_keys.unwrap_or_default() }),
        order,
    ))
}

impl Search for Rules {
    fn cursor(&self, keys: &KeyBatch, groups: Vec<u32>) -> Result<Box<dyn Cursor + '_>> {
        let mut numbers = vec![];
        for (field, numbering) in &self.fields {
            numbers.push(match field {
                Field::Wildcard { keys: own, takes_null, .. } => {
                    let values = &keys.columns[own.probe];
                    let nulls = values.logical_nulls().filter(|_| !takes_null);
                    let for_wild = nulls.map(|nulls| {
                        nulls.iter().map(|is_valid| if is_valid { 0 } else { NO_GROUP }).collect()
                    });
                    (numbering.digits(Arc::clone(values))?, for_wild)
                }
                Field::Derived { derive, .. } => {
                    // A failure must be known before the first candidate is given.
                    for form in self.forms.iter().filter(|_| derive.may_fail()) {
                        derive.evaluate(form, keys)?;
                    }
                    (vec![], None)
                }
            });
        }
        Ok(Box::new(ByForm {
            index: self,
            keys: keys.clone(),
            groups,
            numbers,
            next_form: 0,
            current: None,
        }))
    }

    fn kind(&self) -> &'static str {
        "rules"
    }

    fn bytes(&self) -> usize {
        self.cells.bytes()
            + self.inner.bytes()
            + self
                .fields
                .iter()
                .map(|(_, own)| if let Numbering::Exact(groups) = own { groups.bytes() } else { 0 })
                .sum::<usize>()
    }
}

struct ByForm<'a> {
    index: &'a Rules,
    keys: KeyBatch,
    groups: Vec<u32>,
    /// For each wildcard field: the probe rows' numbers, and their digits against a wildcard if not all zero.
    numbers: Vec<(Vec<u32>, Option<Vec<u32>>)>,
    next_form: usize,
    /// The search within some cells, and the probe row for each.
    current: Option<(Box<dyn Cursor + 'a>, UInt32Array)>,
}

impl ByForm<'_> {
    fn look_up_next_form(&mut self, found: impl FnMut(usize, u32)) -> Result<()> {
        let (form, fields) = (&self.index.forms[self.next_form], &self.index.fields);
        for ((field, numbering), numbers) in fields.iter().zip(&mut self.numbers) {
            if let Field::Derived { derive, .. } = field {
                numbers.0 = numbering.digits(derive.evaluate(form, &self.keys)?)?;
            }
        }
        let mut places = vec![Digits::Same(self.next_form as u32), Digits::Each(&self.groups)];
        places.extend(fields.iter().zip(&self.numbers).map(|((field, _), (numbers, for_wild))| {
            match field {
                Field::Wildcard { is_wild, .. } if is_true(&form.columns[*is_wild], 0) => {
                    for_wild.as_deref().map_or(Digits::Same(0), Digits::Each)
                }
                _ => Digits::Each(numbers),
            }
        }));
        self.index.cells.look_up(&places, self.keys.rows, found);
        self.next_form += 1;
        Ok(())
    }

    fn start_search(&mut self, demand: Demand) -> Result<()> {
        let (mut rows, mut cells) = (vec![], vec![]);
        let last_form = self.index.forms.len().min(self.next_form + FORMS_PER_FILL);
        while self.next_form < last_form && rows.len() < HITS_PER_SEARCH.get() {
            self.look_up_next_form(|row, cell| {
                if demand.wants(row) {
                    rows.push(row as u32);
                    cells.push(cell);
                }
            })?;
        }
        let rows = UInt32Array::from(rows);
        let mut columns =
            vec![Arc::new(NullArray::new(rows.len())) as ArrayRef; self.keys.columns.len()];
        for &key in &self.index.inner_keys {
            columns[key] = take(&self.keys.columns[key], &rows, None)?;
        }
        self.current =
            Some((self.index.inner.cursor(&KeyBatch { rows: rows.len(), columns }, cells)?, rows));
        Ok(())
    }
}

impl Cursor for ByForm<'_> {
    fn fill(&mut self, demand: Demand, out: &mut Candidates) -> Result<bool> {
        if self.current.is_none() && self.next_form < self.index.forms.len() {
            self.start_search(demand)?;
        }
        let Some((cursor, rows)) = &mut self.current else { return Ok(false) };
        let demand = Demand { settled: &[], ..demand };
        if !out.renumbering(rows.values(), |out| cursor.fill(demand, out))? {
            self.current = None;
        }
        Ok(true)
    }
}
