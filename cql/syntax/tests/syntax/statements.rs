//! Whole statements give the right trees.

use firn_syntax::*;

/// One of each form of statement, a line each.
pub const SAMPLES: &str = include_str!("statements.cql");

fn statement(text: &str) -> Statement {
    parse(text).unwrap_or_else(|error| panic!("{text}: {error}")).statement
}

fn select(text: &str) -> Select {
    let Statement::Select(select) = statement(text) else { panic!("{text} is no SELECT") };
    select
}

fn integer(digits: &str) -> Term {
    Term::Literal(Literal::Integer(digits.into()))
}

fn column(name: &str) -> Selector {
    Selector::Column(name.into())
}

#[test]
fn every_sample_parses_and_comments_change_nothing() {
    for sample in SAMPLES.lines() {
        let commented = format!("/* a\n'b */ -- c\n{sample} // d");
        assert_eq!(statement(&commented), statement(sample));
    }
}

#[test]
fn names_fold_to_lower_case_unless_quoted() {
    let select = select(r#"SELECT Abc, "Abc", "a""b", "select" FROM Ks."T""#);
    let selectors: Vec<_> = select.selection.into_iter().map(|selection| selection.selector).collect();
    assert_eq!(selectors, ["abc", "Abc", "a\"b", "select"].map(column));
    assert_eq!(select.table, QualifiedName { keyspace: Some("ks".into()), name: "T".into() });
}

#[test]
fn json_and_distinct_are_modifiers_only_before_a_selection() {
    for (selection, json, distinct, count) in [
        ("json", false, false, 1),
        ("json, distinct", false, false, 2),
        ("json json", true, false, 1),
        ("json distinct", true, false, 1),
        ("distinct distinct", false, true, 1),
        ("json distinct *", true, true, 0),
    ] {
        let select = select(&format!("SELECT {selection} FROM t"));
        assert_eq!(
            (select.json, select.distinct, select.selection.len()),
            (json, distinct, count),
            "{selection}"
        );
    }
}

#[test]
fn selectors_tell_hints_fields_and_calls_apart() {
    let name =
        |keyspace: &str, name: &str| QualifiedName { keyspace: Some(keyspace.into()), name: name.into() };
    let slice = Selector::Slice { of: column("m").into(), from: Some(integer("1")), to: Some(integer("2")) };
    for (text, expected) in [
        ("(a)", Selector::Tuple(vec![column("a")])),
        ("(int) a", Selector::Hint(TypeName::Native("int"), column("a").into())),
        ("a.b", Selector::Field(column("a").into(), "b".into())),
        ("a.b()", Selector::Call(name("a", "b"), vec![])),
        ("m[1..2]", slice),
        ("COUNT(*)", Selector::CountRows),
        ("ttl(a)", Selector::Ttl(column("a").into())),
    ] {
        assert_eq!(select(&format!("SELECT {text} AS x FROM t")).selection[0].selector, expected, "{text}");
    }
}

#[test]
fn markers_are_numbered_in_the_order_of_the_text() {
    let parsed = parse("SELECT json (int) ? FROM t WHERE (a = :key) AND (b, c) IN ? LIMIT ?").unwrap();
    assert_eq!(parsed.marker_count, 4);
    let Statement::Select(select) = parsed.statement else { panic!("no SELECT") };
    let key = Term::Marker(Marker { index: 1, name: Some("key".into()) });
    let tuples = Test::InMarker(Marker { index: 2, name: None });
    assert_eq!(
        select.relations,
        [
            Relation::Column { column: "a".into(), test: Test::Compare(Operator::Equal, key) },
            Relation::Tuple { columns: vec!["b".into(), "c".into()], test: tuples },
        ]
    );
    assert_eq!(select.limit, Some(Term::Marker(Marker { index: 3, name: None })));
}

#[test]
fn assignments_have_every_form() {
    let sum = Term::Arithmetic(integer("1").into(), Arithmetic::Add, integer("2").into());
    for (text, expected) in [
        ("c = 1 + 2", Operation::Set(sum)),
        ("c = C + 1", Operation::Add(integer("1"))),
        ("c = c-1", Operation::Add(integer("-1"))),
        ("c = c - 1", Operation::Subtract(integer("1"))),
        ("c -= 1", Operation::Subtract(integer("1"))),
        ("c = [] + c", Operation::Prepend(Term::List(vec![]))),
        ("c[1] = null", Operation::SetElement { key: integer("1"), value: Term::Null }),
        ("c.f = null", Operation::SetField { field: "f".into(), value: Term::Null }),
    ] {
        let Statement::Modify(update) = statement(&format!("UPDATE t SET {text} WHERE k = 1")) else {
            panic!("no UPDATE")
        };
        assert_eq!(
            update.change,
            Change::Update(vec![Assignment { column: "c".into(), operation: expected }])
        );
    }
}

#[test]
fn a_table_has_its_keys_order_and_options() {
    let text = "CREATE TABLE t (a int, b int, c int, s int STATIC, PRIMARY KEY ((a, b), c)) \
                WITH tiering = {'saving_target': 0.6} AND CLUSTERING ORDER BY (c DESC)";
    let Statement::Schema(SchemaStatement::CreateTable(table)) = statement(text) else { panic!("no table") };
    let statics: Vec<_> = table.columns.iter().map(|column| column.is_static).collect();
    assert_eq!(statics, [false, false, false, true]);
    let key = PrimaryKey { partition: vec!["a".into(), "b".into()], clustering: vec!["c".into()] };
    assert_eq!(table.primary_keys, [key]);
    assert_eq!(table.clustering_order, [("c".to_owned(), true)]);
    let value = PropertyValue::Map(vec![("saving_target".into(), "0.6".into())]);
    assert_eq!(table.properties, [Property { name: "tiering".into(), value }]);
}

#[test]
fn statements_without_a_tree_are_known_by_name() {
    let expected = Unsupported {
        feature: Feature::MaterializedViews,
        words: "DROP MATERIALIZED VIEW",
        drop_if_exists: true,
    };
    assert_eq!(statement("drop materialized view if exists v"), Statement::Unsupported(expected));
}
