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
    ("isNull(toInteger(k)) && isNull(toInteger('')) && isNull(toDecimal(''))", "true"),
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
    ("md5(7, 'ab', 1.5, true(), toDate('1970-01-03'))", "5c925af3c538eeeec99d6a94601e423c"),
    (
        "sha1(7, 'ab', 1.5, true(), toDate('1970-01-03'))",
        "a5e73d1b642d31008be96a190ffaa3f96541187a",
    ),
    ("left(sha2(512, 7, 'ab', 1.5, true(), toDate('1970-01-03')), 16)", "83713f41ef614424"),
    ("crc32(7, 'ab', 1.5, true(), toDate('1970-01-03'))", "865384278"),
    (
        "blake2b(128, 7, 'ab', 1.5, true(), toDate('1970-01-03'))",
        "60ffc62ac7d4b4a7c4d94dfbf69faced",
    ),
    ("toString(@(a = [k, null()], n))", r#"{"a":["a",null],"n":5}"#),
    ("md5(1, 23) != md5(12, 3) && md5(toTimestamp(1)) != md5(toTimestamp(2))", "true"),
    ("md5(n, toInteger(null())) != md5(toInteger(null()), n)", "true"),
    (
        "[addMonths(toDate('2023-04-30'), 1, 'UTC'), subMonths(toDate('2023-02-28'), 1)]",
        "[2023-05-31, 2023-01-31]",
    ),
    ("[toInteger(toByte(200)), toInteger(4294967297L)]", "[-56, 1]"),
    (r"toTimestamp('2024-05-06T07:08:09Z', 'yyyy-MM-dd\'T\'HH:mm:ssXXX')", "2024-05-06T07:08:09"),
    ("toTimestamp('2024-05-06 07:08+02:00', 'yyyy-MM-dd HH:mmXXX')", "2024-05-06T05:08:00"),
    ("toDate('6 June 2024', 'd MMM yyyy', 'en-US')", "2024-06-06"),
    ("toString(9007199254740993L, '0')", "9007199254740993"),
    (
        "[round(1.005, 2), round(2.5, 0, 7), round(-1.21, 1, 1), round(1.29, 1, 2)]",
        "[1.01, 2.0, -1.3, 1.2]",
    ),
    ("split('', ',')[1] == '' && isNull(NULL)", "true"),
    ("toDecimal('1e3', 10, 2)", "1000.00"),
    ("[sqrt(id - 2), log(id - 1), log(8, 2), log10(100), cos(0)]", "[NaN, NULL, 3.0, 2.0, 1.0]"),
    ("hour(toTimestamp(hours(3)), 'UTC') + millisecond(toTimestamp(1005))", "8"),
    ("fromUTC(toTimestamp('2024-07-01 12:00:00'), 'Europe/Berlin')", "2024-07-01T14:00:00"),
    ("toUTC(toTimestamp('2024-01-01 12:00:00'), 'PST')", "2024-01-01T20:00:00"),
    ("isNull(abs(toInteger('-2147483648')))", "true"),
    ("abs(currentDate('Asia/Tokyo') - currentDate()) <= 1", "true"),
    ("monthsBetween(toDate('2024-03-31'), toDate('2024-02-29'))", "1.0"),
    ("@(w = n, inner = @(h = k)).inner.h", "a"),
    ("keyValues(['a', 'b'], [1, 2])['b'] + associate('x', n)['x']", "7"),
    ("map([1, 2], #item * n)", "[5, 10]"),
    ("mapIndex(['x', 'y'], #item + toString(#index))", "[x1, y2]"),
    ("filter([1, 9, n], #item > 1)", "[9, 5]"),
    ("contains([1, n], #item > 4) && !contains([1], #item > n)", "true"),
    ("find([1, 7, 9], #item > n)", "7"),
    ("sort([3, n, 1], compare(#item2, #item1))", "[5, 3, 1]"),
    ("reduce([1, 2, 3], 0, #acc + #item, #result * n)", "30"),
    ("map([1, 2], size(filter([1, 2, n], #item > 1)) + #item)", "[3, 4]"),
    ("distinct([1, 1, 2]) + slice([7, 8, 9], 2) + slice([7, 8, 9], -1, 1)", "[1, 2, 8, 9, 9]"),
    ("length(uuid()) == 36 && uuid() != uuid() && between(random(1), 0, 1)", "true"),
    (
        "reverse('abc') + translate('a-b', '-', '+') + dropLeft('abc', 1) + dropRight('abc', 2)",
        "cbaa+bbca",
    ),
    (r"substringIndex('a.b.c', '.', 2) + regexSplit('x1y', `\d`)[2] + char(ascii(k) + 1)", "a.byb"),
    ("toBase64('ab') + fromBase64('YWI=')", "YWI=ab"),
    (
        "isDate('2024-1-2') && !isDate(k) && isInteger('12') && !isInteger(k) && !isByte(200)",
        "true",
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
