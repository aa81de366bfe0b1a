//! Bad text gets an error that says where and why, and never a panic, a deep tree or a long wait.

use firn_syntax::{ErrorKind, MAX_DEPTH, parse};

use crate::statements::SAMPLES;

#[test]
fn errors_say_where_and_what_was_expected() {
    for (text, expected) in [
        ("SELECT * FORM t", "line 1:9 expected FROM, but found 'FORM'"),
        ("SELECT *\n  FROM", "line 2:6 expected a name, but the statement ends"),
        ("INSERT INTO t (a) VALUES ('é' 2)", "line 1:30 expected ',' or ')', but found '2'"),
        (
            "INSERT INTO t (a) VALUES (\"x\")",
            "line 1:26 expected a value (strings take single quotes), but found '\"x\"'",
        ),
        ("USE 'k", "line 1:4 the quote or comment that starts here is never closed: 'k"),
        (
            "USE order",
            "line 1:4 expected a name, but found the reserved word 'order' (in double quotes it is a name)",
        ),
        ("USE a; USE b", "line 1:7 expected the end of the statement, but found 'USE'"),
        (
            "UPDATE t SET a = b + 1 WHERE k = 1",
            "line 1:17 a can be computed only from itself, and not from b",
        ),
        ("ALTER TABLE t WITH a = 1 AND A = 2", "line 1:14 'a' is given more than once"),
        ("ALTER TABLE t WITH a = {'x': 1, 'x': 2}", "line 1:23 'x' is given more than once"),
    ] {
        let error = parse(text).expect_err(text);
        assert_eq!((error.kind, error.to_string().as_str()), (ErrorKind::Syntax, expected));
    }
    assert_eq!(parse("ALTER TABLE t ADD v vector<int, 0>").unwrap_err().kind, ErrorKind::Invalid);
}

#[test]
fn no_tree_is_deeper_than_the_limit() {
    let shapes: [(&str, &str, &str, &str, &str); 12] = [
        ("DELETE FROM t WHERE a = ", "[", "1", "]", ""),
        ("DELETE FROM t WHERE a = ", "{1: ", "1", "}", ""),
        ("DELETE FROM t WHERE a = ", "f(", "1", ")", ""),
        ("DELETE FROM t WHERE a = ", "(int) ", "1", "", ""),
        ("DELETE FROM t WHERE a = ", "1 + ", "1", "", ""),
        ("DELETE FROM t WHERE ", "(", "a = 1", ")", ""),
        ("SELECT ", "(", "a", ")", " FROM t"),
        ("SELECT ", "f(", "a", ")", " FROM t"),
        ("SELECT ", "{a: ", "a", "}", " FROM t"),
        ("SELECT ", "- ", "a", "", " FROM t"),
        ("SELECT ", "", "a", ".b", " FROM t"),
        ("ALTER TABLE t ADD a ", "list<", "int", ">", ""),
    ];
    for (head, open, core, close, tail) in shapes {
        let text = |depth| format!("{head}{}{core}{}{tail}", open.repeat(depth), close.repeat(depth));
        assert_eq!(parse(&text(MAX_DEPTH - 2)).err(), None, "{}", text(2));
        for depth in [MAX_DEPTH + 1, 100_000] {
            assert!(parse(&text(depth)).unwrap_err().message.contains("nested"), "{}", text(2));
        }
        // A parser that tried a nested part twice would never finish this.
        assert!(parse(&format!("{head}{} #", open.repeat(MAX_DEPTH - 2))).is_err());
    }
    let chains_in_brackets =
        format!("SELECT {}1{} FROM t", "(".repeat(20), " + 1 + 1 + 1 + 1 + 1)".repeat(20));
    assert!(parse(&chains_in_brackets).unwrap_err().message.contains("nested"));
}

#[test]
fn cut_and_mutated_statements_give_a_tree_or_a_placed_error() {
    let check = |text: &str| {
        if let Err(error) = parse(text) {
            assert!(error.line == 1 && error.column <= text.chars().count(), "{text}: {error}");
            assert!(!error.message.contains("expected ,"), "{text}: {error}");
        }
    };
    let intruders = ["", "'", "\"", "$$", "(", "{", "-", "é", "..", "/*", "\0", " 0x"];
    for sample in SAMPLES.lines() {
        for (offset, _) in sample.char_indices() {
            let (before, after) = (&sample[..offset], &sample[offset + 1..]);
            check(before);
            check(&format!("{before}{}{after}", intruders[offset % intruders.len()]));
        }
    }
}
