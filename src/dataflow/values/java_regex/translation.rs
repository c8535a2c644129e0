//! Translates a regular expression from Java's dialect to Rust's, or says why it cannot.

use std::iter::Peekable;
use std::str::Chars;

use regex_syntax::escape;
use regex_syntax::hir::{Class, HirKind};

/// In Java, these hold only ASCII.
const POSIX_CLASSES: [&str; 13] = [
    "Alnum", "Alpha", "ASCII", "Blank", "Cntrl", "Digit", "Graph", "Lower", "Print", "Punct",
    "Space", "Upper", "XDigit",
];
const HORIZONTAL_SPACE: &str = r" \t\xA0\x{1680}\x{180e}\x{2000}-\x{200a}\x{202f}\x{205f}\x{3000}";
const VERTICAL_SPACE: &str = r"\n\x0B\f\r\x85\x{2028}\x{2029}";
const WITHIN_A_LINE: &str = r"[^\n\r\x85\x{2028}\x{2029}]";

/// Java's `$` also matches before a last line break. Without look-around the translation has to take
/// that in, so a group with a name that starts thus marks where Java's match ends.
pub const END_MARK: &str = "_end";

pub fn translated(java: &str) -> Result<String, String> {
    let mut pattern = Translation {
        rest: java.chars().peekable(),
        rust: String::new(),
        flags: Flags::default(),
        outer_flags: vec![],
    };
    while let Some(next) = pattern.rest.next() {
        pattern.add(next).map_err(|part| format!("'{java}' has {part}, which is not supported"))?;
    }
    Ok(pattern.rust)
}

/// The error names the construct that Rust's dialect lacks.
type Step<T = ()> = Result<T, &'static str>;

/// Java's `i`, `u`, `s` and `m`.
#[derive(Clone, Copy, Default)]
struct Flags {
    ignores_case: bool,
    has_unicode_case: bool,
    dots_match_all: bool,
    is_multiline: bool,
}

struct Translation<'a> {
    rest: Peekable<Chars<'a>>,
    rust: String,
    flags: Flags,
    /// Those to go back to at the end of each open group.
    outer_flags: Vec<Flags>,
}

/// A literal or a class, changed to match an ASCII letter in both cases or in neither.
fn with_ascii_case(atom: &str) -> String {
    let Ok(parsed) = regex_syntax::parse(atom) else { return atom.into() };
    let has = |letter: char| match parsed.kind() {
        HirKind::Literal(literal) => *literal.0 == [letter as u8],
        HirKind::Class(Class::Unicode(class)) => {
            class.iter().any(|range| (range.start()..=range.end()).contains(&letter))
        }
        _ => false,
    };
    let cases = ('a'..='z').map(|letter| [letter, letter.to_ascii_uppercase()]);
    let uneven: String =
        cases.filter(|&[lower, upper]| has(lower) != has(upper)).flatten().collect();
    match (uneven.is_empty(), atom.starts_with("[^")) {
        (true, _) => atom.into(),
        (_, true) => format!("[{atom}--[{uneven}]]"),
        (_, false) => format!("[{atom}{uneven}]"),
    }
}

impl Translation<'_> {
    fn add(&mut self, next: char) -> Step {
        let start = self.rust.len();
        match next {
            '\\' if self.rest.next_if_eq(&'Q').is_some() => {
                for quoted in self.quoted() {
                    let start = self.rust.len();
                    self.add_literal(quoted);
                    self.fold_case(start);
                }
            }
            '\\' => self.add_escape().map(|_| self.fold_case(start))?,
            '[' => self.add_class(0).map(|()| self.fold_case(start))?,
            '(' => self.open_group()?,
            '.' if self.flags.dots_match_all => self.rust += "(?s:.)",
            '.' => self.rust += WITHIN_A_LINE,
            // In Java, a line may also end in a carriage return.
            '^' | '$' if self.flags.is_multiline => self.rust += &format!("(?Rm:{next})"),
            '$' if self.rest.clone().take(2).eq(r"\n".chars())
                || self.rest.clone().take(2).eq(r"\s".chars()) =>
            {
                return Err("a line break after a $");
            }
            '$' => {
                self.rust += &format!(
                    r"(?:(?<{END_MARK}{start}>)(?:\r\n?|(?Rm:$)\n|[\x85\x{{2028}}\x{{2029}}]))?\z"
                );
            }
            '*' | '+' | '?' | '}' if self.rest.peek() == Some(&'+') => {
                return Err("a possessive quantifier");
            }
            ')' => {
                self.flags = self.outer_flags.pop().unwrap_or(self.flags);
                self.rust.push(next);
            }
            _ => {
                self.rust.push(next);
                if !next.is_ascii() || next.is_ascii_alphabetic() {
                    self.fold_case(start);
                }
            }
        }
        Ok(())
    }

    /// Applies the flag `i` to the atom that begins at `start`.
    fn fold_case(&mut self, start: usize) {
        if self.flags.ignores_case {
            let atom = self.rust.split_off(start);
            self.rust += &match self.flags.has_unicode_case || atom.starts_with(r"[\p{") {
                true => format!("(?i:{atom})"),
                false => with_ascii_case(&atom),
            };
        }
    }

    fn open_group(&mut self) -> Step {
        let outer = self.flags;
        if self.rest.next_if_eq(&'?').is_none() {
            self.rust.push('(');
        } else {
            let mut ahead = self.rest.clone();
            match (ahead.next(), ahead.next()) {
                (Some('=' | '!'), _) | (Some('<'), Some('=' | '!')) => return Err("a look-around"),
                (Some('>'), _) => return Err("an atomic group"),
                (Some('<'), _) => {
                    let name: String = self.rest.by_ref().take_while(|&next| next != '>').collect();
                    self.rust += &format!("(?{name}>");
                }
                // Flags alone hold to the end of the group around them.
                _ if self.read_flags()? == ')' => return Ok(()),
                _ => self.rust += "(?:",
            }
        }
        self.outer_flags.push(outer);
        Ok(())
    }

    /// Returns the `:` or `)` that ends them.
    fn read_flags(&mut self) -> Step<char> {
        let mut is_on = true;
        loop {
            match self.rest.next() {
                Some(end @ (':' | ')')) => return Ok(end),
                Some('-') => is_on = false,
                Some('i') => self.flags.ignores_case = is_on,
                Some('u') => self.flags.has_unicode_case = is_on,
                Some('s') => self.flags.dots_match_all = is_on,
                Some('m') => self.flags.is_multiline = is_on,
                _ => return Err("a flag other than i, m, s and u"),
            }
        }
    }

    /// The characters between `\Q` and `\E`.
    fn quoted(&mut self) -> Vec<char> {
        let mut characters = vec![];
        while let Some(next) = self.rest.next() {
            if next == '\\' && self.rest.next_if_eq(&'E').is_some() {
                break;
            }
            characters.push(next);
        }
        characters
    }

    fn add_class(&mut self, depth: usize) -> Step {
        if depth > 32 {
            return Err("classes nested over 32 deep");
        }
        self.rust.push('[');
        self.rust.extend(self.rest.next_if_eq(&'^'));
        // Only a single character can start a range.
        let (mut is_first, mut may_start_range, mut is_in_range) = (true, false, false);
        while let Some(next) = self.rest.next() {
            let is_single = match next {
                ']' if !is_first => {
                    self.rust.push(']');
                    break;
                }
                '[' => self.add_class(depth + 1).map(|()| false)?,
                '\\' => self.add_escape()?,
                '&' if self.rest.next_if_eq(&'&').is_some() => {
                    self.rust += "&&";
                    false
                }
                '-' if may_start_range && !matches!(self.rest.peek(), Some(']' | '[')) => {
                    self.rust.push('-');
                    (may_start_range, is_in_range) = (false, true);
                    continue;
                }
                _ => self.add_literal(next),
            };
            (is_first, may_start_range, is_in_range) = (false, is_single && !is_in_range, false);
        }
        Ok(())
    }

    fn add_literal(&mut self, character: char) -> bool {
        match character {
            // Rust would take `[:alpha:]` within a class for a name.
            ':' => self.rust += r"\:",
            _ => self.rust += &escape(character.encode_utf8(&mut [0; 4])),
        }
        true
    }

    /// Returns whether it stands for one character.
    fn add_escape(&mut self) -> Step<bool> {
        let letter = self.rest.next().ok_or("a backslash at its end")?;
        let members = match letter.to_ascii_lowercase() {
            'w' => "0-9A-Za-z_".into(),
            'd' => "0-9".into(),
            's' => r" \t\n\x0B\f\r".into(),
            'h' => HORIZONTAL_SPACE.into(),
            'v' => VERTICAL_SPACE.into(),
            'p' => self.property(),
            _ => return self.add_other_escape(letter),
        };
        let negation = if letter.is_ascii_uppercase() { "^" } else { "" };
        self.rust += &format!("[{negation}{members}]");
        Ok(false)
    }

    fn property(&mut self) -> String {
        let name: String = match self.rest.next_if_eq(&'{') {
            Some(_) => self.rest.by_ref().take_while(|&next| next != '}').collect(),
            None => self.rest.next().into_iter().collect(),
        };
        match POSIX_CLASSES.contains(&name.as_str()) {
            true => format!("[:{}:]", name.to_lowercase()),
            false => format!(r"\p{{{name}}}"),
        }
    }

    fn add_other_escape(&mut self, letter: char) -> Step<bool> {
        match letter {
            'Q' => self.quoted().into_iter().for_each(|quoted| _ = self.add_literal(quoted)),
            'R' => self.rust += &format!(r"(?:\r\n|[{VERTICAL_SPACE}])"),
            'e' => self.rust += r"\x1B",
            'x' | 'u' => {
                self.rust.extend(['\\', letter]);
                let braced = self.rest.peek() == Some(&'{');
                let digits = self.rest.clone().position(|next| next == '}').filter(|_| braced);
                let length = digits.map_or(if letter == 'x' { 2 } else { 4 }, |at| at + 1);
                self.rust.extend(self.rest.by_ref().take(length));
            }
            'a' | 'f' | 'n' | 'r' | 't' | 'b' | 'B' | 'A' | 'z' => self.rust.extend(['\\', letter]),
            '1'..='9' | 'k' => return Err("a back-reference"),
            _ if letter.is_ascii_alphanumeric() => {
                return Err(r"an escape such as \0, \c, \G or \Z");
            }
            _ => _ = self.add_literal(letter),
        }
        Ok(true)
    }
}
