//! Operators and functions, where Data Factory's meaning matters.

use super::{output, tables};

/// On a row with `id` 1, `k` 'a' and `n` 5.
pub const VALUES: &[(&str, &str)] = &[
    ("1 + 2 * 3 - -4", "11"),
    ("7 / 2", "3.5"),
    ("n / 0", "NULL"),
    ("n % (id - 1)", "NULL"),
    ("pMod(-7, n)", "3"),
    ("0xff + 5L + .5 + 1.5f + 1e2", "362.0"),
    ("true() || null() && false()", "true"),
    ("!(n == 5) ^ true", "true"),
    ("(6 ^ 3) + (6 & 3) + (6 | 3)", "14"),
    ("null() == null()", "NULL"),
    ("toString(null()) === null()", "true"),
    ("k <=> 'A'", "true"),
    ("'10' > n", "true"),
    ("k == n", "NULL"),
    ("k + n + 'x'", "a5x"),
    ("concat(k, null())", "NULL"),
    ("concatWS('-', k, null(), n)", "a-5"),
    (r#""{upper(k + "{n}")}, \{x} 'q'""#, "A5, {x} 'q'"),
    (r"'it\'s' + `\d`", r"it's\d"),
    ("iif(null(), 1, 2.5)", "2.5"),
    ("iif(n > 9, 'x')", "NULL"),
    ("case(n > 9, 'big', n > 2, 'middle', 'small')", "middle"),
    ("iifNull(null(), n, 2)", "5"),
    ("in(['x', k], 'a') && between(n, 5, 6) && !isNull('')", "true"),
    ("greatest(null(), n, 2) + least(n, 2)", "7"),
    ("split('a.b', '.')[2]", "b"),
    ("isNull([1, 2][0]) && isNull([1, 2][-1]) && isNull([1, 2][3])", "true"),
    ("[1] + 2 + [n]", "[1, 2, 5]"),
    ("toInteger(' 12.9 ') + toLong(-2.9) + toShort('1')", "11"),
    (
        "isNull(toInteger(k)) && isNull(toInteger('')) && isNull(toDecimal('')) && isNull(toByte(300))",
        "true",
    ),
    ("toInteger('$1,234', '$#,###')", "1234"),
    ("toDecimal(1.256)", "1.26"),
    ("toDecimal('1.5', 4, 3) * 2.0", "3.0"),
    ("toDouble('1e3') + toFloat(1)", "1001.0"),
    (
        "toString(1234.5, '#,##0.00') + toString(0.5, '000.##') + toString(true())",
        "1,234.50000.5true",
    ),
    ("toBoolean('Y') && !toBoolean('no') && isNull(toBoolean('on'))", "true"),
    ("toDate('2024-1-5T10:00')", "2024-01-05"),
    ("toDate('2024-02')", "2024-02-01"),
    ("toDate('12/03/2024')", "NULL"),
    ("toDate('31-Jan-24', 'dd-MMM-yy')", "2024-01-31"),
    ("toDate(20240131, 'yyyyMMdd')", "2024-01-31"),
    ("toDate('02/30/2024', 'MM/dd/yyyy')", "NULL"),
    (r"toTimestamp('2024-01-31T01:02:03', 'yyyy-MM-dd\'T\'HH:mm:ss')", "2024-01-31T01:02:03"),
    ("toTimestamp('1/2/2024 3:04 PM', 'M/d/yyyy h:mm a')", "2024-01-02T15:04:00"),
    ("toTimestamp('2024-01-31 01:02:03.5')", "2024-01-31T01:02:03.500"),
    ("toTimestamp(1500)", "1970-01-01T00:00:01.500"),
    (
        "toString(toDate('2024-03-05'), 'EEE d MMMM yy') + toString(toTimestamp(0))",
        "Tue 5 March 241970-01-01 00:00:00",
    ),
    ("toDate('2024-02-28') + 2", "2024-03-01"),
    ("toDate('2024-03-01') - toDate('2024-02-28')", "2"),
    ("toDate('2024-03-01') > '2024-2-1'", "true"),
    ("toTimestamp(0) + hours(1) - seconds(n)", "1970-01-01T00:59:55"),
    ("toTimestamp(days(1)) - toTimestamp(minutes(1))", "86340000"),
    ("addMonths(toDate('2024-01-31'), 1)", "2024-02-29"),
    ("subMonths(toTimestamp('2024-03-31 10:00:00'), 1)", "2024-02-29T10:00:00"),
    ("subDays(addDays(lastDayOfMonth(toDate('2023-02-01')), 3), 1)", "2023-03-02"),
    (
        "[year('2024-03-03'), month('2024-03-03'), dayOfMonth('2024-03-03'), dayOfWeek('2024-03-03'), weekOfYear('2024-03-03')]",
        "[2024, 3, 3, 1, 9]",
    ),
    ("currentDate() == toDate(currentTimestamp()) && year(currentUTC()) > 2000", "true"),
    (
        "[round(2.5), round(-2.5), round(1.256, 2), floor(-1.5), ceil(1.2), abs(-n)]",
        "[3.0, -3.0, 1.26, -2.0, 2.0, 5.0]",
    ),
    ("minus(multiply(n, 2), 1)", "9"),
    (
        "soundex('Ashcraft') + soundex('Tymczak') + soundex('Lee') + soundex('Pfister')",
        "A261T522L000P236",
    ),
    ("initCap('o\\'NEIL-x  jr')", "O'neil-x  Jr"),
    ("length('héé') + instr('abc', 'c') + locate('a', 'aba', 2) + locate('z', 'a')", "9"),
    ("left('abc', 9) + right('abc', 1) + left('abc', -1) + replace('a b', ' ')", "abccab"),
    (
        "substring('abcdef', 2, 3) + substring('abc', 9) + substring('abc', 0, 1) + substring('abc', -1)",
        "bcdac",
    ),
    (
        "trim(' a\\t') + ltrim('xya', 'yx') + rtrim('a ') + lpad('abc', 2, '0') + rpad(k, 3, '-')",
        "aaaaba--",
    ),
    (
        r"regexReplace('a1b22', `(\d+)`, '<$1x>') + regexExtract('k=v', `(\w)=(\w)`, 2) + regexExtract(k, `(z)`)",
        "a<1x>b<22x>v",
    ),
    (
        "startsWith('ab', k) && endsWith('ba', k) && like('abc', 'a_%') && regexMatch('xay', k) && rlike(k, '^a$')",
        "true",
    ),
    ("levenshtein('kitten', 'sitting') + jaroWinkler(k, k)", "4.0"),
    ("md5(k) == md5(byNames(['k'])) && length(sha2(256, columns())) == 64", "true"),
    ("left(md5('a'), 8) + left(sha2(256, 'a'), 8)", "0cc175b9ca978112"),
    (
        "toString(byName('K')) + toString(byPosition(3)) + iifNull(toString(byName('nothing')), '?')",
        "a5?",
    ),
];

#[tokio::test]
async fn each_expression_has_its_value() {
    let ctx = tables().await;
    let mut wrong = vec![];
    for (expression, expected) in VALUES {
        let script = format!(
            "L filter(id == 1) ~> F  F derive(v = {expression}) ~> D  D select(mapColumn(v)) ~> Out"
        );
        let found = output(&ctx, &script)
            .await
            .map_or_else(|error| error.to_string(), |rows| rows[1..].join("|"));
        if found != *expected {
            wrong.push(format!("{expression} is {found}, not {expected}"));
        }
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
}
