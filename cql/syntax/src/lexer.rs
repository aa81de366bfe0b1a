//! Cuts text into tokens, one at a time.
//!
//! As in Cassandra the longest match wins, and a sign belongs to the number after it: `1d` is a
//! duration, `1e3` a float, and `a -1` two tokens.

use nom::branch::alt;
use nom::bytes::complete::{tag, tag_no_case, take_till, take_until, take_while, take_while_m_n};
use nom::character::complete::{char, digit0, digit1, hex_digit0, multispace1, one_of, satisfy};
use nom::combinator::{not, opt, peek};
use nom::multi::many1_count;
use nom::{IResult, Parser};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    /// A keyword or an unquoted name.
    Word,
    QuotedName,
    String,
    Integer,
    Float,
    Uuid,
    Hex,
    Duration,
    Symbol,
    /// A string, quoted name or comment that runs to the end of the text.
    Unclosed,
    /// A character that starts no token.
    Stray,
    End,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Token {
    pub kind: Kind,
    pub start: usize,
    pub end: usize,
}

type Lexed<'a> = IResult<&'a str, &'a str, ()>;

/// The text that `parser` takes. nom 8's own `recognize` goes by addresses, and comes out short when
/// a parser such as `digit0` runs to the end of the text.
fn recognize<'a>(mut parser: impl Parser<&'a str, Error = ()>) -> impl FnMut(&'a str) -> Lexed<'a> {
    move |text| parser.parse(text).map(|(rest, _)| (rest, &text[..text.len() - rest.len()]))
}

/// The first token at or after the byte `offset`.
pub(crate) fn token_at(text: &str, offset: usize) -> Token {
    let mut rest = &text[offset..];
    while let Ok((after, _)) = blank(rest) {
        rest = after;
    }
    let start = text.len() - rest.len();
    let (kind, length) = measure(rest);
    Token { kind, start, end: start + length }
}

fn measure(text: &str) -> (Kind, usize) {
    let enclosed =
        |kind, lexed: Lexed| lexed.map_or((Kind::Unclosed, text.len()), |(_, all)| (kind, all.len()));
    match text.as_bytes() {
        [] => (Kind::End, 0),
        [b'\'', ..] => enclosed(Kind::String, quoted('\'', text)),
        [b'"', ..] => enclosed(Kind::QuotedName, quoted('"', text)),
        [b'$', b'$', ..] => enclosed(Kind::String, between("$$", "$$", text)),
        [b'/', b'*', ..] => (Kind::Unclosed, text.len()),
        [b'.', b'.', ..] | [b'<' | b'>' | b'!' | b'+' | b'-', b'=', ..] => (Kind::Symbol, 2),
        [first, ..] if first.is_ascii_alphanumeric() || *first == b'-' => {
            listed_integer(text).unwrap_or_else(|| longest(text))
        }
        [first, ..] if b"()[]{},;.:?=<>+*/%".contains(first) => (Kind::Symbol, 1),
        _ => (Kind::Stray, text.chars().next().map_or(0, char::len_utf8)),
    }
}

/// Long statements are mostly lists of these, which no other rule can make longer.
fn listed_integer(text: &str) -> Option<(Kind, usize)> {
    let length = text.bytes().position(|byte| !byte.is_ascii_digit())?;
    matches!(text.as_bytes()[length], b',' | b')' | b' ').then_some((Kind::Integer, length))
}

/// Of two matches of one length, the earlier in the list wins.
fn longest(text: &str) -> (Kind, usize) {
    type Rule = fn(&str) -> Lexed;
    const RULES: [(Kind, Rule); 7] = [
        (Kind::Integer, integer),
        (Kind::Float, float),
        (Kind::Duration, duration),
        (Kind::Word, word),
        (Kind::Hex, hex),
        (Kind::Uuid, uuid),
        (Kind::Symbol, |text| tag("-")(text)),
    ];
    RULES.iter().fold((Kind::Stray, 0), |best, (kind, rule)| match rule(text) {
        Ok((_, matched)) if matched.len() > best.1 => (*kind, matched.len()),
        _ => best,
    })
}

fn blank(text: &str) -> Lexed<'_> {
    let line_comment = recognize((alt((tag("--"), tag("//"))), take_till(|end| end == '\n' || end == '\r')));
    alt((multispace1, line_comment, |text| between("/*", "*/", text))).parse(text)
}

fn between<'a>(open: &str, close: &str, text: &'a str) -> Lexed<'a> {
    recognize((tag(open), take_until(close), tag(close))).parse(text)
}

/// A doubled quote inside reads as the end of one run and the start of the next.
fn quoted(quote: char, text: &str) -> Lexed<'_> {
    let run = (char(quote), take_till(|inside| inside == quote), char(quote));
    recognize((many1_count(run), not(char(quote)))).parse(text)
}

fn is_word_character(character: char) -> bool {
    character.is_ascii_alphanumeric() || character == '_'
}

fn word(text: &str) -> Lexed<'_> {
    recognize((satisfy(|first| first.is_ascii_alphabetic()), take_while(is_word_character))).parse(text)
}

fn integer(text: &str) -> Lexed<'_> {
    recognize((opt(char('-')), digit1)).parse(text)
}

fn float(text: &str) -> Lexed<'_> {
    // In `1..2` the points are a range, and in `1...2` the first belongs to the number.
    let point = alt((recognize((char('.'), peek(tag("..")))), recognize((char('.'), not(char('.'))))));
    let exponent = (one_of("eE"), opt(one_of("+-")), digit1);
    let named = (opt(char('-')), alt((tag_no_case("nan"), tag_no_case("infinity"))));
    alt((
        recognize((integer, opt((point, digit0)), opt(exponent))),
        recognize((named, not(satisfy(is_word_character)))),
    ))
    .parse(text)
}

fn hex(text: &str) -> Lexed<'_> {
    recognize((char('0'), one_of("xX"), hex_digit0)).parse(text)
}

fn uuid(text: &str) -> Lexed<'_> {
    let digits = |count| take_while_m_n(count, count, |digit: char| digit.is_ascii_hexdigit());
    let group = |count| (char('-'), digits(count));
    recognize((digits(8), group(4), group(4), group(4), group(12))).parse(text)
}

fn duration(text: &str) -> Lexed<'_> {
    let long_unit = alt((tag_no_case("mo"), tag_no_case("ms"), tag_no_case("us"), tag_no_case("ns")));
    let unit = alt((long_unit, tag("µs"), tag("µS"), recognize(one_of("ywdhmsYWDHMS"))));
    let units = recognize(many1_count((digit1, unit)));
    recognize((opt(char('-')), alt((units, recognize((char('P'), iso_duration)))))).parse(text)
}

/// What follows the `P` in each of ISO 8601's three forms.
fn iso_duration(text: &str) -> Lexed<'_> {
    let digits = |count| take_while_m_n(count, count, |digit: char| digit.is_ascii_digit());
    let part = |separator| (char(separator), digits(2));
    let time = || (char('T'), many1_count((digit1, one_of("HMS"))));
    alt((
        recognize((digits(4), part('-'), part('-'), part('T'), part(':'), part(':'))),
        recognize((digit1, char('W'))),
        recognize((many1_count((digit1, one_of("YMD"))), opt(time()))),
        recognize(time()),
    ))
    .parse(text)
}

/// The start of a text, up to where a password may follow. The text need not be valid.
pub fn before_secrets(text: &str) -> &str {
    let mut token = token_at(text, 0);
    while token.kind != Kind::End {
        let word = &text[token.start..token.end];
        match token.kind {
            Kind::Word if ["password", "role", "user"].iter().any(|it| word.eq_ignore_ascii_case(it)) => {
                return &text[..token.end];
            }
            Kind::Unclosed => return &text[..token.start],
            _ => token = token_at(text, token.end),
        }
    }
    text
}

/// Whether `word`, in any case, is a name only in double quotes.
pub fn is_reserved(word: &str) -> bool {
    #[rustfmt::skip]
    const RESERVED: &[&str] = &[
        "add", "allow", "alter", "and", "apply", "asc", "authorize", "batch", "begin", "by", "columnfamily",
        "create", "delete", "desc", "describe", "drop", "entries", "execute", "false", "from", "full", "grant",
        "if", "in", "index", "infinity", "insert", "into", "is", "keyspace", "limit", "materialized", "modify",
        "nan", "norecursive", "not", "null", "of", "on", "or", "order", "primary", "rename", "revoke", "schema",
        "select", "set", "table", "to", "token", "true", "truncate", "unlogged", "update", "use", "using",
        "view", "where", "with",
    ];
    let lower_case = word.bytes().map(|byte| byte.to_ascii_lowercase());
    RESERVED.binary_search_by(|reserved| reserved.bytes().cmp(lower_case.clone())).is_ok()
}
