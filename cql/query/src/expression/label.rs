//! The name of a result column that has no alias.

use firn_syntax::{Literal, Selector, Term, TypeName};
use firn_types::Order;

use super::typing::as_selector;
use crate::schema::Table;

/// Spelled as Cassandra spells it, since applications look columns up by these names.
pub(crate) fn column_name(selector: &Selector, table: &Table) -> String {
    spell(selector, Some(table))
}

/// A selector, for a message.
pub(crate) fn label(selector: &Selector) -> String {
    spell(selector, None)
}

fn spell(selector: &Selector, table: Option<&Table>) -> String {
    let label = |inner: &Selector| spell(inner, table);
    let type_label = |name: &TypeName| spell_type(name, table);
    let all = |items: &[Selector]| items.iter().map(label).collect::<Vec<_>>().join(", ");
    match selector {
        Selector::Column(name) => name.clone(),
        Selector::Term(term) => term_label(term),
        Selector::Call(..) if counts_rows(selector) => "count".into(),
        Selector::CountRows => "count".into(),
        Selector::WriteTime(of) => format!("writetime({})", label(of)),
        Selector::MaxWriteTime(of) => format!("maxwritetime({})", label(of)),
        Selector::Ttl(of) => format!("ttl({})", label(of)),
        Selector::Call(name, arguments) => format!("system.{}({})", name.name, all(arguments)),
        // A cast that changes nothing leaves no trace.
        Selector::Cast(of, to) if table.is_some_and(|table| has_type(table, of, &type_label(to))) => {
            label(of)
        }
        Selector::Cast(of, to) => format!("cast({} as {})", label(of), type_label(to)),
        Selector::Hint(to, of) => format!("({}){}", type_label(to), label(of)),
        Selector::Field(of, field) => format!("{}.{field}", label(of)),
        Selector::Element(of, key) => format!("{}[{}]", label(of), term_label(key)),
        Selector::Slice { of, from, to } => {
            let [from, to] = [from, to].map(|bound| bound.as_ref().map(term_label).unwrap_or_default());
            format!("{}[{from}..{to}]", label(of))
        }
        Selector::List(items) => format!("[{}]", all(items)),
        Selector::Set(items) => format!("{{{}}}", all(items)),
        Selector::Tuple(items) => format!("({})", all(items)),
        Selector::Map(entries) => {
            let entries: Vec<_> =
                entries.iter().map(|(key, value)| format!("{}: {}", label(key), label(value))).collect();
            format!("{{{}}}", entries.join(", "))
        }
        Selector::Arithmetic(left, operator, right) => format!("{} {operator} {}", label(left), label(right)),
        Selector::Negate(of) => format!("-{}", label(of)),
    }
}

fn has_type(table: &Table, selector: &Selector, type_name: &str) -> bool {
    let Selector::Column(name) = selector else { return false };
    table
        .find(name)
        .is_some_and(|column| column.order == Order::Ascending && column.cql_type.to_string() == type_name)
}

/// Whether this is `count(1)`, which means `count(*)`.
pub(super) fn counts_rows(selector: &Selector) -> bool {
    matches!(selector, Selector::Call(name, arguments)
        if name.name == "count" && matches!(arguments[..], [Selector::Term(Term::Literal(_))]))
}

fn term_label(term: &Term) -> String {
    match term {
        Term::Null => "NULL".into(),
        Term::Marker(_) => "?".into(),
        Term::Literal(Literal::String(text)) => format!("'{text}'"),
        Term::Literal(Literal::Hex(digits)) => format!("0x{digits}"),
        Term::Literal(Literal::Boolean(value)) => value.to_string(),
        Term::Literal(
            Literal::Integer(text) | Literal::Float(text) | Literal::Uuid(text) | Literal::Duration(text),
        ) => text.clone(),
        _ => label(&as_selector(term)),
    }
}

fn spell_type(name: &TypeName, table: Option<&Table>) -> String {
    let type_label = |inner: &TypeName| spell_type(inner, table);
    match name {
        TypeName::Native("varchar") => "text".into(),
        TypeName::Native(name) => (*name).into(),
        TypeName::List(element) => format!("list<{}>", type_label(element)),
        TypeName::Set(element) => format!("set<{}>", type_label(element)),
        TypeName::Map(key, value) => format!("map<{}, {}>", type_label(key), type_label(value)),
        TypeName::Tuple(elements) => {
            format!("tuple<{}>", elements.iter().map(type_label).collect::<Vec<_>>().join(", "))
        }
        TypeName::Vector(element, dimension) => format!("vector<{}, {dimension}>", type_label(element)),
        TypeName::Frozen(inner) => format!("frozen<{}>", type_label(inner)),
        TypeName::User(name) => {
            table.map_or_else(|| name.to_string(), |table| format!("{}.{}", table.keyspace, name.name))
        }
        TypeName::Custom(class) => format!("'{class}'"),
    }
}
