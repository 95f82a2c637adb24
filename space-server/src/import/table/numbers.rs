//! Numbers as spreadsheets spell them.

use crate::import::settings::Decimal;

/// What stands between thousands in any language, beside the mark that is not the decimal one.
const GROUPING: [char; 6] = [' ', '\u{a0}', '\u{202f}', '\u{2009}', '\'', '’'];

fn is_digits(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}

/// The cell as a number of JSON. `None` for a code that only looks like one: 02134, +4930123, 12E3, 10.100.200.100.
pub fn read(cell: &str, decimal: Decimal) -> Option<String> {
    let (mark, other_mark) = if decimal == Decimal::Point { ('.', ',') } else { (',', '.') };
    let cell = cell.trim();
    let (sign, size) = cell.strip_prefix(['-', '−']).map_or(("", cell), |size| ("-", size));
    let size =
        size.strip_prefix('+').filter(|_| sign.is_empty() && size.contains(mark)).unwrap_or(size);
    let (digits, exponent) = size.split_at(size.find(['e', 'E']).unwrap_or(size.len()));
    let (whole, fraction) =
        digits.split_once(mark).map_or((digits, None), |(whole, fraction)| (whole, Some(fraction)));
    if let Some(power) = exponent.get(1..) {
        let unsigned = power.strip_prefix(['+', '-']);
        let is_a_code = (exponent.starts_with('E') || whole.len() > 1)
            && unsigned.is_none()
            && fraction.is_none();
        if is_a_code || !is_digits(unsigned.unwrap_or(power)) {
            return None;
        }
    }
    let whole = match whole.chars().find(|c| !c.is_ascii_digit()) {
        None if whole.is_empty() && fraction.is_some() => "0".to_owned(),
        None => whole.to_owned(),
        Some(between) if between == other_mark || GROUPING.contains(&between) => {
            let groups: Vec<_> = whole.split(between).collect();
            // More are a telephone number, or an address on a network.
            let most = match (between, fraction) {
                (' ', None) => 2,
                ('.', None) => 3,
                _ => usize::MAX,
            };
            let is_grouped = (1..=3).contains(&groups[0].len())
                && groups[1..].iter().all(|group| group.len() == 3);
            (is_grouped && groups.len() <= most).then(|| groups.concat())?
        }
        Some(_) => return None,
    };
    let is_number = is_digits(&whole)
        && (whole == "0" || !whole.starts_with('0'))
        && fraction.is_none_or(is_digits);
    let number = format!(
        "{sign}{whole}{}{}{exponent}",
        if fraction.is_some() { "." } else { "" },
        fraction.unwrap_or_default()
    );
    let fits = || {
        if is_float(&number) {
            number.parse().is_ok_and(f64::is_finite)
        } else {
            whole.parse::<u128>().is_ok()
        }
    };
    (is_number && fits()).then_some(number)
}

/// For what `read` gives.
pub fn is_float(number: &str) -> bool {
    number.contains(['.', 'e', 'E'])
}

pub fn is_any_number(cell: &str) -> bool {
    read(cell, Decimal::Point).or_else(|| read(cell, Decimal::Comma)).is_some()
}
