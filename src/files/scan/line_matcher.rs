//! Checks that every line of a text matches a regular expression.
//!
//! Each step of an automaton waits for the one before, so several parts of the text are walked
//! at once, which the regex engine does not do.

use std::collections::HashMap;

use regex_automata::hybrid::dfa::DFA;
use regex_automata::{Anchored, Input};

const LANES: usize = 8;
/// Enough for over a thousand columns.
const MOST_STATES: usize = 100_000;
const CACHE_BYTES: usize = 256 << 20;

/// A state is where its row of `steps` starts.
const DEAD: usize = 0;
const START: usize = 256;

pub struct LineMatcher {
    /// For each state, the next one for each byte.
    steps: Vec<u32>,
}

impl LineMatcher {
    /// `line` matches no line break. `None` if its automaton is too large.
    pub fn new(line: &str) -> Option<Self> {
        let config = DFA::config().cache_capacity(CACHE_BYTES).minimum_cache_clear_count(Some(0));
        let lazy =
            DFA::builder().configure(config).build(&format!(r"(?:(?:{line})?\r?\n)*\z")).ok()?;
        let mut cache = lazy.create_cache();
        let start =
            lazy.start_state_forward(&mut cache, &Input::new("").anchored(Anchored::Yes)).ok()?;
        let (mut found, mut steps) = (vec![start], vec![DEAD as u32; START]);
        let mut states = HashMap::from([(start, START as u32)]);
        while let Some(&from) = found.get(steps.len() / 256 - 1) {
            for byte in 0..=u8::MAX {
                let to = lazy.next_state(&mut cache, from, byte).ok()?;
                steps.push(match to.is_dead() {
                    true => DEAD as u32,
                    false => *states.entry(to).or_insert_with(|| {
                        found.push(to);
                        found.len() as u32 * 256
                    }),
                });
            }
            if found.len() > MOST_STATES {
                return None;
            }
        }
        Some(Self { steps })
    }

    /// `text` ends in a line break.
    pub fn matches_all(&self, mut text: &[u8]) -> bool {
        let share = text.len() / LANES;
        let lanes: [&[u8]; LANES] = std::array::from_fn(|lane| {
            let break_at = text.iter().skip(share).position(|&byte| byte == b'\n');
            let end = break_at.filter(|_| lane + 1 < LANES).map_or(text.len(), |at| share + at + 1);
            text.split_off(..end).unwrap_or_default()
        });
        let step = |state: usize, byte: &u8| self.steps[state + usize::from(*byte)] as usize;
        let shortest = lanes.iter().map(|lane| lane.len()).min().unwrap_or(0);
        let (fronts, mut states) = (lanes.map(|lane| &lane[..shortest]), [START; LANES]);
        for at in 0..shortest {
            for (state, front) in states.iter_mut().zip(fronts) {
                *state = step(*state, &front[at]);
            }
        }
        lanes
            .iter()
            .zip(states)
            .all(|(lane, state)| lane[shortest..].iter().fold(state, step) != DEAD)
    }
}
