//! The `broadcast_join.*` settings.

use std::any::Any;
use std::fmt::{self, Display};
use std::time::Duration;

use datafusion::common::config::{ConfigEntry, ConfigExtension, ConfigOptions, ExtensionOptions};
use datafusion::common::{Result, config_datafusion_err, config_err};

/// Which side of a join without a hint is broadcast.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum BroadcastMode {
    /// The cheaper side. Joins on equal keys alone are left to DataFusion.
    #[default]
    Auto,
    /// The left side, as the query is written.
    Left,
    /// The right side, as the query is written.
    Right,
    /// The cheaper side, whatever its size.
    Both,
    /// Neither side, unless the join has no equality keys to partition by.
    Off,
}

/// Whether the broadcast side is indexed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum IndexMode {
    /// Index whatever the condition allows.
    #[default]
    Auto,
    /// Compare every pair of rows.
    None,
}

/// The `broadcast_join.*` settings, which SQL reaches through `SET` and `SHOW`.
///
/// ```
/// use datafusion::prelude::SessionConfig;
/// use datafusion_broadcast_join::{BroadcastJoinOptions, BroadcastMode};
///
/// let mut options = BroadcastJoinOptions::default();
/// options.mode = BroadcastMode::Right;
/// let config = SessionConfig::new().with_option_extension(options);
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct BroadcastJoinOptions {
    /// `false` gives DataFusion's own plans.
    pub enabled: bool,
    /// Which side of a join without a hint is broadcast.
    pub mode: BroadcastMode,
    /// The largest side, in bytes, that [`BroadcastMode::Auto`] takes away from a hash join.
    pub auto_threshold: usize,
    /// How long the broadcast side may take to arrive.
    pub timeout: Option<Duration>,
    /// Whether the broadcast side is indexed.
    pub index: IndexMode,
    /// `false` builds every pair, even where only a top k or aggregates are needed.
    pub reduce: bool,
    /// `true` corrects the answers that DataFusion itself gets wrong.
    pub corrections: bool,
}

impl Default for BroadcastJoinOptions {
    fn default() -> Self {
        Self {
            enabled: true,
            mode: BroadcastMode::Auto,
            auto_threshold: 512 << 20,
            timeout: None,
            index: IndexMode::Auto,
            reduce: true,
            corrections: false,
        }
    }
}

impl BroadcastJoinOptions {
    pub(crate) fn of(config: &ConfigOptions) -> Self {
        config.extensions.get::<Self>().cloned().unwrap_or_default()
    }
}

const SWITCHES: [(&str, bool); 2] = [("true", true), ("false", false)];
const MODES: [(&str, BroadcastMode); 5] = [
    ("auto", BroadcastMode::Auto),
    ("left", BroadcastMode::Left),
    ("right", BroadcastMode::Right),
    ("both", BroadcastMode::Both),
    ("off", BroadcastMode::Off),
];
const INDEX_MODES: [(&str, IndexMode); 2] = [("auto", IndexMode::Auto), ("none", IndexMode::None)];

impl ConfigExtension for BroadcastJoinOptions {
    const PREFIX: &'static str = "broadcast_join";
}

impl ExtensionOptions for BroadcastJoinOptions {
    fn as_any(&self) -> &dyn Any {
        self
    }

    fn as_any_mut(&mut self) -> &mut dyn Any {
        self
    }

    fn cloned(&self) -> Box<dyn ExtensionOptions> {
        Box::new(self.clone())
    }

    fn set(&mut self, key: &str, value: &str) -> Result<()> {
        let refuse = |allowed: String| {
            config_datafusion_err!("broadcast_join.{key} cannot be '{value}': use {allowed}")
        };
        let text = value.trim().to_ascii_lowercase();
        match key {
            "enabled" => self.enabled = choose(&SWITCHES, &text).map_err(refuse)?,
            "mode" => self.mode = choose(&MODES, &text).map_err(refuse)?,
            "auto_threshold" => self.auto_threshold = parse_bytes(&text).map_err(refuse)?,
            "timeout" => self.timeout = parse_timeout(&text).map_err(refuse)?,
            "index" => self.index = choose(&INDEX_MODES, &text).map_err(refuse)?,
            "reduce" => self.reduce = choose(&SWITCHES, &text).map_err(refuse)?,
            "corrections" => self.corrections = choose(&SWITCHES, &text).map_err(refuse)?,
            _ => {
                return config_err!(
                    "there is no setting broadcast_join.{key}: \
                     use enabled, mode, auto_threshold, timeout, index, reduce or corrections"
                );
            }
        }
        Ok(())
    }

    fn entries(&self) -> Vec<ConfigEntry> {
        let entry = |key: &str, value: &dyn Display, description| ConfigEntry {
            key: format!("{}.{key}", Self::PREFIX),
            value: Some(value.to_string()),
            description,
        };
        vec![
            entry("enabled", &self.enabled, "false gives DataFusion's own plans"),
            entry(
                "mode",
                &name_of(&MODES, &self.mode),
                "The side to broadcast in a join without a hint: auto, left, right, both or off",
            ),
            entry(
                "auto_threshold",
                &self.auto_threshold,
                "The largest side, in bytes, that auto takes away from a hash join",
            ),
            entry("timeout", &Timeout(self.timeout), "How long the broadcast side may take"),
            entry("index", &name_of(&INDEX_MODES, &self.index), "none forces the nested loop"),
            entry(
                "reduce",
                &self.reduce,
                "false builds every pair, even for a top k or aggregates",
            ),
            entry("corrections", &self.corrections, "true corrects DataFusion's own wrong answers"),
        ]
    }
}

/// A timeout, written so that `SET` can read it back.
pub(crate) struct Timeout(pub Option<Duration>);

impl Display for Timeout {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self.0 {
            None => f.write_str("none"),
            Some(time) if time.subsec_nanos() == 0 => write!(f, "{}s", time.as_secs()),
            Some(time) => write!(f, "{}ms", time.as_nanos() as f64 / 1e6),
        }
    }
}

fn name_of<T: PartialEq>(choices: &[(&'static str, T)], value: &T) -> &'static str {
    choices.iter().find(|(_, choice)| choice == value).map_or("", |(name, _)| name)
}

/// Each parser fails with a description of the values that it accepts.
fn choose<T: Copy>(choices: &[(&str, T)], text: &str) -> Result<T, String> {
    let chosen = choices.iter().find(|(name, _)| *name == text).map(|(_, value)| *value);
    chosen.ok_or_else(|| {
        let names: Vec<&str> = choices.iter().map(|(name, _)| *name).collect();
        format!("one of {}", names.join(", "))
    })
}

fn number_and_unit(text: &str) -> Option<(f64, &str)> {
    let unit_start = text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len());
    Some((text[..unit_start].parse().ok()?, text[unit_start..].trim_start()))
}

fn parse_bytes(text: &str) -> Result<usize, String> {
    let bytes = number_and_unit(text).and_then(|(number, unit)| match unit {
        "" | "b" if number.fract() == 0.0 => Some(number),
        "k" | "kb" | "kib" => Some(number * 1024.0),
        "m" | "mb" | "mib" => Some(number * 1024f64.powi(2)),
        "g" | "gb" | "gib" => Some(number * 1024f64.powi(3)),
        _ => None,
    });
    let bytes =
        bytes.ok_or("a number of bytes from 0 up, such as 1048576, '512K', '64M' or '1G'")?;
    Ok(bytes as usize)
}

fn parse_timeout(text: &str) -> Result<Option<Duration>, String> {
    if text == "none" {
        return Ok(None);
    }
    let seconds = number_and_unit(text).and_then(|(number, unit)| match unit {
        "ms" => Some(number / 1000.0),
        "" | "s" => Some(number),
        "m" | "min" => Some(number * 60.0),
        "h" => Some(number * 3600.0),
        _ => None,
    });
    let time = seconds.and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    let time = time.filter(|time| !time.is_zero());
    Ok(Some(time.ok_or("none, or a time above zero such as 30 (seconds), '500ms', '30s' or '5m'")?))
}
