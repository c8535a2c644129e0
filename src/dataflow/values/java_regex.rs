//! Translates a regular expression from Java's dialect to Rust's, or says why it cannot.

use std::iter::Peekable;
use std::str::Chars;

use regex_automata::meta::Regex;
use regex_syntax::escape;

/// In Java, these hold only ASCII.
const POSIX_CLASSES: [&str; 13] = [
    "Alnum", "Alpha", "ASCII", "Blank", "Cntrl", "Digit", "Graph", "Lower", "Print", "Punct",
    "Space", "Upper", "XDigit",
];
const HORIZONTAL_SPACE: &str = r" \t\xA0\x{1680}\x{180e}\x{2000}-\x{200a}\x{202f}\x{205f}\x{3000}";
const VERTICAL_SPACE: &str = r"\n\x0B\f\r\x85\x{2028}\x{2029}";
const WITHIN_A_LINE: &str = r"[^\n\r\x85\x{2028}\x{2029}]";

pub fn compiled(java: &str) -> Result<Regex, String> {
    Regex::new(&translated(java)?)
        .map_err(|_| format!("'{java}' is not a valid regular expression"))
}

pub fn translated(java: &str) -> Result<String, String> {
    let mut pattern = Translation {
        rest: java.chars().peekable(),
        rust: String::new(),
        dots_match_all: vec![false],
    };
    while let Some(next) = pattern.rest.next() {
        pattern.add(next).map_err(|part| format!("'{java}' has {part}, which is not supported"))?;
    }
    Ok(pattern.rust)
}

/// The error names the construct that Rust's dialect lacks.
type Step<T = ()> = Result<T, &'static str>;

struct Translation<'a> {
    rest: Peekable<Chars<'a>>,
    rust: String,
    /// The flag `s`, for the whole pattern and each open group.
    dots_match_all: Vec<bool>,
}

impl Translation<'_> {
    fn add(&mut self, next: char) -> Step {
        match next {
            '\\' => _ = self.add_escape()?,
            '[' => self.add_class(0)?,
            '(' => self.open_group()?,
            '.' if self.dots_match_all.last() != Some(&true) => self.rust += WITHIN_A_LINE,
            '*' | '+' | '?' | '}' if self.rest.peek() == Some(&'+') => {
                return Err("a possessive quantifier");
            }
            ')' if self.dots_match_all.len() > 1 => {
                self.dots_match_all.pop();
                self.rust.push(next);
            }
            _ => self.rust.push(next),
        }
        Ok(())
    }

    fn open_group(&mut self) -> Step {
        let mut dots = self.dots_match_all.last() == Some(&true);
        self.rust.push('(');
        if let Some(mark) = self.rest.next_if_eq(&'?') {
            self.rust.push(mark);
            let mut ahead = self.rest.clone();
            match (ahead.next(), ahead.next()) {
                (Some('=' | '!'), _) | (Some('<'), Some('=' | '!')) => return Err("a look-around"),
                (Some('>'), _) => return Err("an atomic group"),
                _ => {}
            }
            let mut is_on = true;
            while let Some(flag) =
                self.rest.next_if(|next| next.is_ascii_alphabetic() || *next == '-')
            {
                match flag {
                    '-' => is_on = false,
                    's' => dots = is_on,
                    // In Java, a line may also end in a carriage return.
                    'm' => self.rust.push('R'),
                    'i' | 'u' => {}
                    _ => return Err("a flag other than i, m, s and u"),
                }
                self.rust.push(flag);
            }
            if let Some(end) = self.rest.next_if_eq(&')') {
                self.rust.push(end);
                self.dots_match_all.pop();
            }
        }
        self.dots_match_all.push(dots);
        Ok(())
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
            'Q' => {
                while let Some(next) = self.rest.next() {
                    if next == '\\' && self.rest.next_if_eq(&'E').is_some() {
                        break;
                    }
                    self.add_literal(next);
                }
            }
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn patterns_match_what_they_do_in_java() {
        for (java, text, found) in [
            (r"\w+", "éa_1", "a_1"),
            (r"[\W\d]+", "aé٣1b", "é٣1"),
            (r"\p{Punct}+", "a$+<«", "$+<"),
            (r"\P{Alpha}\p{L}+", "aéé", "éé"),
            (r"\<b\>", "a<b>", "<b>"),
            (r"[\w-.]+", " a-b.c ", "a-b.c"),
            (r"[a-c-e]+", "db-e", "b-e"),
            (r"[[:alpha:]]+", "xal:", "al:"),
            (r"[a-z&&[^b]]+", "bac", "ac"),
            (r"[]~~]+", "a]~", "]~"),
            (r"\Q.*\E\x{41}+", "a.*AA", ".*AA"),
            (r"(?m)a$", "a\r\nb", "a"),
            (r"a.*", "ab\rc", "ab"),
            (r"(?s:a.)b.*", "a\nb\n", "a\nb"),
            (r"(?s)(a).*", "a\r\nb", "a\r\nb"),
        ] {
            let at = compiled(java).unwrap().find(text).map(|at| &text[at.range()]);
            assert_eq!(at, Some(found), "{java}");
        }
    }

    #[test]
    fn what_would_mean_something_else_is_refused() {
        for java in [r"a*+a", r"(?=a)", r"(?<!a)", r"(?>a)", r"(a)\1", r"(?U)\w", r"a\Z"] {
            assert!(compiled(java).unwrap_err().ends_with("not supported"), "{java}");
        }
    }
}
