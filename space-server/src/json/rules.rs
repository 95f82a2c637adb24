//! How far a value may be changed on its way into an entry, and how large it may be.

use space_core::Error;
#[cfg(feature = "cli")]
use space_core::codec::Item;

use crate::engine::reports::EntryLimits;

/// Up to this, each integer is a float too.
#[cfg(feature = "cli")]
pub const MOST_EXACT_INTEGER: u128 = 1 << 53;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Care {
    /// A filter stores nothing, so `007` may mean 7.
    #[default]
    Filter,
    /// What is typed by hand is shown again, so the last digits of a long fraction may be lost.
    Write,
    Import {
        rounds: bool,
    },
}

#[derive(Clone, Debug, Default)]
pub struct Rules {
    pub care: Care,
    pub limits: EntryLimits,
    /// Fields that hold text, whatever has been seen.
    #[cfg(feature = "cli")]
    pub text: Vec<String>,
}

impl Rules {
    #[inline]
    pub fn check_size(&self, bytes: usize) -> Result<(), String> {
        let most = self.limits.entry_bytes;
        if bytes > most { Err(Error::limit("entry_bytes", most).to_string()) } else { Ok(()) }
    }

    /// Whether this text may become the number that it spells. Codes such as 02134, +4930123 and, in an import, 1.10 may not.
    pub fn may_be_number(&self, text: &str) -> bool {
        let is_json =
            || text.trim() == text && serde_json::from_str::<serde::de::IgnoredAny>(text).is_ok();
        let is_as_shown = || match text.parse::<f64>() {
            Ok(value) if text.contains(['.', 'e', 'E']) => format!("{value:?}") == text,
            _ => true,
        };
        let is_number = || text.starts_with(|c: char| c == '-' || c.is_ascii_digit()) && is_json();
        self.care == Care::Filter || is_number() && (!self.is_lossless() || is_as_shown())
    }

    /// Whether a float may stand for the fraction that it was read from.
    pub fn may_round(&self, text: &str, value: f64) -> bool {
        !self.is_lossless() || keeps_digits(text, value)
    }

    pub fn is_lossless(&self) -> bool {
        self.care == Care::Import { rounds: false }
    }

    /// Whether a field of numbers may have what only tables have there: a mark such as n/a, or an integer among floats.
    pub fn allows_strays(&self) -> bool {
        self.care != Care::Write
    }
}

pub fn keeps_digits(text: &str, value: f64) -> bool {
    let digits = |text: &str| {
        let all = text.split(['e', 'E']).next().unwrap_or_default().replace(['+', '-', '.'], "");
        all.trim_matches('0').to_owned()
    };
    let given = digits(text);
    // Programs print a float with up to 17 digits, and not all of them choose the same last one.
    !value.is_finite()
        || value.is_normal() && (given.len() <= 15 || given.len() == 17 && value.abs() < 1e9)
        || given == digits(&format!("{value:e}"))
        || given.len() <= 800
            && given == digits(&format!("{value:.*e}", given.len().saturating_sub(1)))
}

/// The float that equals an integer, and is shown with the same digits.
#[cfg(feature = "cli")]
pub fn exact_float(item: Item<'_>) -> Option<f64> {
    match item {
        Item::Unsigned(size) if size <= MOST_EXACT_INTEGER => Some(size as f64),
        Item::Negative(less) if less < MOST_EXACT_INTEGER => Some(-((less + 1) as f64)),
        _ => None,
    }
}
