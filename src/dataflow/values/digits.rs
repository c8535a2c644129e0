//! Rounds a number as it is written in decimal, as Java's `BigDecimal` does.

#[derive(Clone, Copy)]
pub enum Rounding {
    Up,
    Down,
    Ceiling,
    Floor,
    HalfUp,
    HalfDown,
    HalfEven,
}

/// By the script's numbers, from 1.
pub const ROUNDINGS: [Rounding; 7] = {
    use Rounding::*;
    [Up, Down, Ceiling, Floor, HalfUp, HalfDown, HalfEven]
};
/// No double has more digits on either side of its point.
const MOST_DIGITS: i64 = 400;

/// `None` unless the text is plain digits, with perhaps a sign and a point.
pub fn rounded(text: &str, scale: i64, rounding: Rounding) -> Option<String> {
    let (sign, text) = text.strip_prefix('-').map_or(("", text), |rest| ("-", rest));
    let (whole, fraction) = text.split_once('.').unwrap_or((text, ""));
    let scale = scale.clamp(-MOST_DIGITS, MOST_DIGITS);
    // The zeros in front take a carry.
    let whole = format!("{whole:0>0$}", whole.len().max(usize::try_from(-scale).unwrap_or(0)) + 1);
    let mut digits = [whole.as_bytes(), fraction.as_bytes()].concat();
    digits.iter().all(u8::is_ascii_digit).then_some(())?;
    let kept = (whole.len() as i64 + scale) as usize;
    digits.resize(digits.len().max(kept + 1), b'0');
    let dropped = digits.split_off(kept);
    let has_more = |digits: &[u8]| digits.iter().any(|&digit| digit != b'0');
    let to_half = (dropped[0], has_more(&dropped[1..])).cmp(&(b'5', false));
    let goes_up = match rounding {
        Rounding::Up => has_more(&dropped),
        Rounding::Down => false,
        Rounding::Ceiling => has_more(&dropped) && sign.is_empty(),
        Rounding::Floor => has_more(&dropped) && !sign.is_empty(),
        Rounding::HalfUp => to_half.is_ge(),
        Rounding::HalfDown => to_half.is_gt(),
        Rounding::HalfEven => to_half.is_gt() || to_half.is_eq() && digits[kept - 1] % 2 == 1,
    };
    if goes_up {
        let last = digits.iter().rposition(|&digit| digit != b'9')?;
        digits[last] += 1;
        digits[last + 1..].fill(b'0');
    }
    digits.resize(kept.max(whole.len()), b'0');
    let sign = if has_more(&digits) { sign } else { "" };
    let digits = String::from_utf8(digits).ok()?;
    let (whole, fraction) = digits.split_at(whole.len());
    Some(format!("{sign}{:0>1}.{fraction}", whole.trim_start_matches('0')))
}
