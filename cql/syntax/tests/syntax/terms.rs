//! Constants and expressions.

use firn_syntax::{Arithmetic, Literal, Term, TypeName, parse_term, parse_type};

#[test]
fn the_longest_token_wins() {
    let same = |make: fn(String) -> Literal, texts: &[&str]| {
        for text in texts {
            assert_eq!(parse_term(text), Ok(Term::Literal(make((*text).to_owned()))), "{text}");
        }
    };
    same(Literal::Integer, &["0", "-12", "123456789012345678901234567890"]);
    same(Literal::Float, &["1.", "-1.5", "1e3", "1.5E-3", "NaN", "-NaN", "Infinity", "-Infinity"]);
    same(Literal::Duration, &["1d", "-1h30m", "2MO3µs", "P1Y2M", "PT5S", "P2W", "P0001-02-03T04:05:06"]);
    same(Literal::Uuid, &["1e345678-1234-1234-1234-123456789012", "abcdefAB-1234-1234-1234-123456789012"]);
    for (text, expected) in [
        ("0XaB", Literal::Hex("aB".into())),
        ("0x", Literal::Hex(String::new())),
        ("nan", Literal::Float("NaN".into())),
        ("TRUE", Literal::Boolean(true)),
        ("'it''s -- é'", Literal::String("it's -- é".into())),
        ("''", Literal::String(String::new())),
        ("$$it's $ $$", Literal::String("it's $ ".into())),
    ] {
        assert_eq!(parse_term(text), Ok(Term::Literal(expected)), "{text}");
    }
}

#[test]
fn products_bind_tighter_than_sums_and_both_from_the_left() {
    let number = |digits: &str| Box::new(Term::Literal(Literal::Integer(digits.into())));
    let product = Term::Arithmetic(number("2"), Arithmetic::Multiply, number("3"));
    let difference = Term::Arithmetic(number("1"), Arithmetic::Subtract, product.into());
    assert_eq!(
        parse_term("1 - 2 * 3 + 4"),
        Ok(Term::Arithmetic(difference.into(), Arithmetic::Add, number("4")))
    );
}

#[test]
fn brackets_give_the_right_kind_of_term() {
    let text = || Term::Literal(Literal::String("a".into()));
    for (source, expected) in [
        ("{}", Term::Set(vec![])),
        ("{'a', 'a'}", Term::Set(vec![text(), text()])),
        ("{'a': null, null: 'a'}", Term::Map(vec![(text(), Term::Null), (Term::Null, text())])),
        ("{a: 'a'}", Term::UserType(vec![("a".into(), text())])),
        ("('a')", Term::Tuple(vec![text()])),
        ("(text) 'a'", Term::Hint(TypeName::Native("text"), text().into())),
        ("cast('a' as int)", Term::Cast(text().into(), TypeName::Native("int"))),
    ] {
        assert_eq!(parse_term(source), Ok(expected), "{source}");
    }
}

#[test]
fn types_nest() {
    let vector = TypeName::Vector(TypeName::Native("float").into(), 2);
    let expected = TypeName::Map(TypeName::Native("varchar").into(), TypeName::Frozen(vector.into()).into());
    assert_eq!(parse_type("MAP<VARCHAR,frozen<vector<float,2>>>"), Ok(expected));
}
