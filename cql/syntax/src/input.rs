//! The parser's place in the text, and the small parsers that rules are made of.
//!
//! A rule that does not match says what it expected. The error that the user sees is the one that
//! got furthest into the text, with everything that any rule expected there.

use std::cell::{Cell, RefCell};

use nom::error::ParseError;
use nom::{IResult, Parser};

use crate::lexer::{Kind, Token, token_at};
use crate::{Error, ErrorKind};

/// The deepest that brackets, calls, operators and type arguments may nest.
pub const MAX_DEPTH: usize = 50;

/// A token takes far more memory in the tree than in the text.
const MAX_TOKENS: usize = 1_000_000;

/// What all attempts on one text share.
struct Attempts<'a> {
    text: &'a str,
    furthest: Cell<Token>,
    expected: RefCell<Vec<&'static str>>,
    /// The depth of the deepest node so far in the expression being measured.
    deepest: Cell<usize>,
}

/// Going back to an earlier copy undoes all that was parsed since.
#[derive(Clone, Copy)]
pub(crate) struct Input<'a> {
    attempts: &'a Attempts<'a>,
    token: Token,
    marker_count: usize,
    depth: usize,
}

/// `None` is a mismatch, after which another rule may match; an error ends the parse.
pub(crate) struct Stop(Option<Box<Error>>);

impl<'a> ParseError<Input<'a>> for Stop {
    fn from_error_kind(_: Input<'a>, _: nom::error::ErrorKind) -> Self {
        Self(None)
    }

    fn append(_: Input<'a>, _: nom::error::ErrorKind, other: Self) -> Self {
        other
    }
}

pub(crate) type Step<'a, T> = IResult<Input<'a>, T, Stop>;

/// A parser of CQL tokens.
pub(crate) trait Rule<'a, T>: Parser<Input<'a>, Output = T, Error = Stop> {}
impl<'a, T, P: Parser<Input<'a>, Output = T, Error = Stop>> Rule<'a, T> for P {}

/// Applies `rule` to the whole of `text`, and also gives the number of markers.
pub(crate) fn run<T>(text: &str, rule: fn(Input) -> Step<T>) -> Result<(T, usize), Error> {
    let token = token_at(text, 0);
    if text.len() > MAX_TOKENS {
        let tokens = std::iter::successors(Some(token), |last| Some(token_at(text, last.end)));
        if let Some(excess) = tokens.take_while(|token| token.kind != Kind::End).nth(MAX_TOKENS) {
            let message = format!("a statement cannot have more than {MAX_TOKENS} words and values");
            return Err(Error::at(text, excess.start, ErrorKind::Invalid, message));
        }
    }
    let attempts =
        Attempts { text, furthest: Cell::new(token), expected: RefCell::default(), deepest: Cell::new(0) };
    let input = Input { attempts: &attempts, token, marker_count: 0, depth: 0 };
    match (rule, of_kind(Kind::End, "the end of the statement")).parse(input) {
        Ok((rest, (parsed, _))) => Ok((parsed, rest.marker_count)),
        Err(nom::Err::Failure(Stop(Some(error)))) => Err(*error),
        Err(_) => Err(attempts.explain()),
    }
}

impl Attempts<'_> {
    fn explain(&self) -> Error {
        let token = self.furthest.get();
        let found: String = self.text[token.start..token.end].chars().take(40).collect();
        let mut expected: Vec<String> = Vec::new();
        for &text in self.expected.borrow().iter() {
            let is_symbol = !text.starts_with(|first: char| first.is_ascii_alphabetic());
            let shown = if is_symbol { format!("'{text}'") } else { text.to_owned() };
            if !expected.contains(&shown) {
                expected.push(shown);
            }
        }
        let wants_name = expected.iter().any(|text| text.ends_with("name"));
        let last = expected.pop().unwrap_or_default();
        let expected = if expected.is_empty() { last } else { format!("{} or {last}", expected.join(", ")) };
        let message = match token.kind {
            Kind::Unclosed => format!("the quote or comment that starts here is never closed: {found}"),
            Kind::End => format!("expected {expected}, but the statement ends"),
            Kind::Word if wants_name && crate::lexer::is_reserved(&found) => format!(
                "expected {expected}, but found the reserved word '{found}' (in double quotes it is a name)"
            ),
            Kind::String => format!("expected {expected}, but found the string {found}"),
            _ => format!("expected {expected}, but found '{found}'"),
        };
        Error::at(self.text, token.start, ErrorKind::Syntax, message)
    }
}

impl<'a> Input<'a> {
    pub fn kind(&self) -> Kind {
        self.token.kind
    }

    /// The next token as written.
    pub fn text(&self) -> &'a str {
        &self.attempts.text[self.token.start..self.token.end]
    }

    /// Whether the next token is this keyword or symbol.
    pub fn is(&self, expected: &str) -> bool {
        matches!(self.kind(), Kind::Word | Kind::Symbol) && self.text().eq_ignore_ascii_case(expected)
    }

    /// The input after the next token.
    pub fn advance(self) -> Self {
        Self { token: token_at(self.attempts.text, self.token.end), ..self }
    }

    /// Gives out the index of the next bind marker.
    pub fn count_marker(self) -> (Self, usize) {
        (Self { marker_count: self.marker_count + 1, ..self }, self.marker_count)
    }

    /// A mismatch at the next token.
    pub fn expected<T>(&self, what: &'static str) -> Step<'a, T> {
        let furthest = self.attempts.furthest.get().start;
        let mut expected = self.attempts.expected.borrow_mut();
        if self.token.start > furthest {
            self.attempts.furthest.set(self.token);
            expected.clear();
        }
        if self.token.start >= furthest {
            expected.push(what);
        }
        Err(nom::Err::Error(Stop(None)))
    }

    /// Ends the parse with an error at the next token.
    pub fn refuse<T>(&self, kind: ErrorKind, message: String) -> Step<'a, T> {
        let error = Error::at(self.attempts.text, self.token.start, kind, message);
        Err(nom::Err::Failure(Stop(Some(Box::new(error)))))
    }

    fn check_depth(self, depth: usize) -> Step<'a, ()> {
        if depth > MAX_DEPTH {
            return self
                .refuse(ErrorKind::Syntax, format!("this is nested more than {MAX_DEPTH} levels deep"));
        }
        self.attempts.deepest.set(self.attempts.deepest.get().max(depth));
        Ok((self, ()))
    }

    /// Applies a rule that may come back to itself, one level deeper.
    pub fn nested<T>(self, rule: impl FnOnce(Self) -> Step<'a, T>) -> Step<'a, T> {
        self.check_depth(self.depth + 1)?;
        let (rest, parsed) = rule(Self { depth: self.depth + 1, ..self })?;
        Ok((Self { depth: self.depth, ..rest }, parsed))
    }

    /// Parses `first`, and then as often as `suffix` matches, wraps the tree so far in a new root.
    /// This makes a tree deeper without any recursion, so it is counted here.
    pub fn chain<T, S>(
        self,
        mut first: impl Rule<'a, T>,
        mut suffix: impl Rule<'a, S>,
        wrap: impl Fn(T, S) -> T,
    ) -> Step<'a, T> {
        let deepest = &self.attempts.deepest;
        let outside = deepest.replace(self.depth);
        let chained = first.parse(self).and_then(|(mut input, mut tree)| {
            loop {
                match suffix.parse(input) {
                    Ok((rest, parsed)) => {
                        input.check_depth(deepest.get() + 1)?;
                        (input, tree) = (rest, wrap(tree, parsed));
                    }
                    Err(nom::Err::Error(_)) => return Ok((input, tree)),
                    Err(failure) => return Err(failure),
                }
            }
        });
        deepest.set(deepest.get().max(outside));
        chained
    }
}

/// Keywords or symbols, separated by spaces in `phrase`.
pub(crate) fn words<'a>(phrase: &'static str) -> impl Fn(Input<'a>) -> Step<'a, ()> + Copy {
    move |input| match_words(input, phrase)
}

fn match_words<'a>(mut input: Input<'a>, phrase: &'static str) -> Step<'a, ()> {
    for word in phrase.split(' ') {
        if !input.is(word) {
            return input.expected(word);
        }
        input = input.advance();
    }
    Ok((input, ()))
}

/// Whether an optional phrase is there.
pub(crate) fn flag<'a>(phrase: &'static str) -> impl Fn(Input<'a>) -> Step<'a, bool> {
    move |input| Ok(match_words(input, phrase).map_or((input, false), |(rest, ())| (rest, true)))
}

/// The value paired with the first phrase that is there.
pub(crate) fn one_of<'a, T: Clone>(choices: &[(&'static str, T)]) -> impl Fn(Input<'a>) -> Step<'a, T> {
    move |input| {
        let matched =
            |(phrase, value): &(&'static str, T)| Some((match_words(input, phrase).ok()?.0, value.clone()));
        choices.iter().find_map(matched).ok_or(nom::Err::Error(Stop(None)))
    }
}

/// The text of a token of this kind.
pub(crate) fn of_kind<'a>(kind: Kind, what: &'static str) -> impl Fn(Input<'a>) -> Step<'a, &'a str> {
    move |input| if input.kind() == kind { Ok((input.advance(), input.text())) } else { input.expected(what) }
}

/// One or more items with `separator` between them.
pub(crate) fn separated<'a, T>(separator: &'static str, mut item: impl Rule<'a, T>) -> impl Rule<'a, Vec<T>> {
    move |mut input: Input<'a>| {
        let mut items = Vec::new();
        loop {
            let (rest, parsed) = item.parse(input)?;
            items.push(parsed);
            match match_words(rest, separator) {
                Ok((rest, ())) => input = rest,
                Err(nom::Err::Error(_)) => return Ok((rest, items)),
                Err(failure) => return Err(failure),
            }
        }
    }
}

/// Any number of items with commas between them, and then `close`.
pub(crate) fn items_until<'a, T>(close: &'static str, item: impl Rule<'a, T>) -> impl Rule<'a, Vec<T>> {
    let mut items = nom::sequence::terminated(separated(",", item), words(close));
    move |input| match match_words(input, close) {
        Ok((rest, ())) => Ok((rest, Vec::new())),
        Err(_) => items.parse(input),
    }
}

/// `(inner)`
pub(crate) fn parenthesised<'a, T>(inner: impl Rule<'a, T>) -> impl Rule<'a, T> {
    nom::sequence::delimited(words("("), inner, words(")"))
}

/// `phrase inner`
pub(crate) fn after<'a, T>(phrase: &'static str, inner: impl Rule<'a, T>) -> impl Rule<'a, T> {
    nom::sequence::preceded(words(phrase), inner)
}
