//! Values as people write them in files and environment variables.

use std::fmt;
use std::time::Duration;

use serde::Deserialize;
use serde::de::IgnoredAny;

use crate::Growth;
use crate::config::THREAD_LIMIT;
use crate::sys::cpus::{allowed_cpus, process_cpus};

/// Any value of a self-describing format. The conversion methods return an error message without
/// the key's name, which the caller puts in front.
#[derive(Deserialize)]
#[serde(untagged)]
pub(super) enum Written {
    Bool(bool),
    /// An `Option`, to accept null and formats that spell out `Some(4)`.
    Whole(Option<u64>),
    Number(f64),
    Text(String),
    /// For formats that have a notation of their own for enums.
    Growth(Growth),
    /// XML gives an element as a map.
    Element {
        #[serde(rename = "$text")]
        text: String,
    },
    Other(IgnoredAny),
}

/// Lower-cases a key or keyword and removes its separators and spaces, so that `Max-Threads`
/// matches `max_threads`.
pub(super) fn normal_form(word: &str) -> String {
    let is_separator = |c: char| c.is_whitespace() || matches!(c, '_' | '-' | '.' | '\u{feff}');
    word.chars().filter(|c| !is_separator(*c)).flat_map(char::to_lowercase).collect()
}

impl Written {
    pub(super) fn is_blank(&self) -> bool {
        matches!(self, Written::Whole(None)) || self.text() == Some("")
    }

    fn text(&self) -> Option<&str> {
        match self {
            Written::Text(text) | Written::Element { text } => Some(text.trim()),
            _ => None,
        }
    }

    fn word(&self) -> String {
        self.text().map(normal_form).unwrap_or_default()
    }

    fn not(&self, expected: &str) -> String {
        format!("found {self}, expected {expected}")
    }

    fn count(&self) -> Option<usize> {
        /// Above this a float is not exact.
        const EXACT: f64 = (1u64 << f64::MANTISSA_DIGITS) as f64;
        let whole = match self {
            Written::Whole(whole) => *whole,
            Written::Number(n) if n.fract() == 0.0 && (0.0..EXACT).contains(n) => Some(*n as u64),
            // Accept "4.0" and "4.00" but not "4.000", which means four thousand in much of the
            // world.
            _ => self.text().and_then(|text| {
                let digits = text.strip_suffix(".0").or(text.strip_suffix(".00"));
                digits.unwrap_or(text).parse().ok()
            }),
        };
        whole?.try_into().ok()
    }

    fn count_or_cpus(&self) -> Option<usize> {
        if self.word() == "auto" {
            Some(process_cpus().unwrap_or_else(|_| allowed_cpus()))
        } else {
            self.count()
        }
    }

    fn is_on(&self) -> bool {
        matches!(self, Written::Bool(true)) || matches!(self.word().as_str(), "on" | "true")
    }

    fn is_off(&self) -> bool {
        matches!(self, Written::Bool(false)) || matches!(self.word().as_str(), "off" | "false")
    }

    /// `least` is only for the message, since `Config::check` enforces the range.
    pub(super) fn threads(&self, least: usize) -> Result<usize, String> {
        let expected = || format!("a whole number from {least} to {THREAD_LIMIT}, or \"auto\"");
        self.count_or_cpus().ok_or_else(|| self.not(&expected()))
    }

    pub(super) fn cpu_limit(&self) -> Result<Option<usize>, String> {
        match self.count_or_cpus() {
            None if !self.is_off() => {
                Err(self.not("a whole number from 1 up, \"auto\" or \"off\""))
            }
            limit => Ok(limit),
        }
    }

    /// Java's tools write -1 for no bound.
    pub(super) fn capacity(&self) -> Result<Option<usize>, String> {
        let is_minus_one = matches!(self, Written::Number(-1.0)) || self.text() == Some("-1");
        match self.count() {
            None if !is_minus_one && self.word() != "unbounded" => {
                Err(self.not("a whole number from 0 up, or \"unbounded\" or -1"))
            }
            capacity => Ok(capacity),
        }
    }

    pub(super) fn flag(&self) -> Result<bool, String> {
        if self.is_on() || self.count() == Some(1) {
            return Ok(true);
        }
        if self.is_off() || self.count() == Some(0) {
            return Ok(false);
        }
        Err(self.not("true, false, \"on\" or \"off\""))
    }

    pub(super) fn growth(&self) -> Result<Growth, String> {
        if let Written::Growth(growth) = self {
            return Ok(*growth);
        }
        match self.word().as_str() {
            "eager" => Ok(Growth::Eager),
            "queuefirst" => Ok(Growth::QueueFirst),
            _ => Err(self.not("\"eager\" or \"queue_first\"")),
        }
    }

    pub(super) fn keep_alive(&self) -> Result<Duration, String> {
        self.duration()
            .ok_or_else(|| self.not("a duration with a unit, such as \"30s\" or \"PT30S\""))
    }

    pub(super) fn target_delay(&self) -> Result<Option<Duration>, String> {
        match self.duration() {
            None if !self.is_off() => {
                Err(self.not("a duration above zero with a unit, such as \"20ms\", or \"off\""))
            }
            target => Ok(target),
        }
    }

    fn duration(&self) -> Option<Duration> {
        // In lower case, since humantime reads "M" as months.
        let text = self.text()?.to_lowercase();
        match text.strip_prefix('p') {
            Some(iso) => parse_duration(&iso_terms(iso)?),
            None => parse_duration(&text),
        }
    }
}

/// Turns what follows the `p` of an ISO 8601 duration into humantime's form: `1dt2.5h` becomes
/// `1d2.5h`. Like Java's `Duration`, it takes no months or years, whose lengths vary.
fn iso_terms(iso: &str) -> Option<String> {
    let has_only = |part: &str, units: &str| {
        let mut terms = part.split_inclusive(char::is_alphabetic);
        terms.all(|term| term.len() > 1 && term.ends_with(|unit| units.contains(unit)))
    };
    let (days, time) = iso.split_once('t').unwrap_or((iso, ""));
    if !has_only(days, "wd") || !has_only(time, "hms") {
        return None;
    }
    // The standard allows a decimal comma.
    Some([days, time].concat().replace(',', "."))
}

/// Parses a duration such as "1m 30s". The terms are parsed separately and added here, because
/// humantime panics on a sum of exactly 2<sup>64</sup> seconds.
fn parse_duration(mut text: &str) -> Option<Duration> {
    let mut total = Duration::ZERO;
    loop {
        let unit = text.find(char::is_alphabetic).unwrap_or(text.len());
        let end = text[unit..].find(|c: char| c.is_ascii_digit()).map_or(text.len(), |n| unit + n);
        let term = humantime::parse_duration(&text[..end]).ok()?;
        total = total.checked_add(term)?;
        text = &text[end..];
        if text.is_empty() {
            return Some(total);
        }
    }
}

impl fmt::Display for Written {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Written::Bool(flag) => flag.fmt(f),
            Written::Whole(whole) => whole.unwrap_or_default().fmt(f),
            Written::Number(number) => number.fmt(f),
            Written::Text(text) | Written::Element { text } => write!(f, "{text:?}"),
            Written::Growth(_) | Written::Other(_) => f.write_str("a list or a table"),
        }
    }
}
