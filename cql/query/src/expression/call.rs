//! Compiles calls and operators, choosing among overloads by the types at hand.

use firn_syntax::{Arithmetic, QualifiedName, Selector, Term};
use firn_types::{CqlType, Order};

use super::compile::check_stands_alone;
use super::typing::{guess_type, has_own_type, is_assignable, might_fit};
use super::{Compiler, Expression, Typed, label};
use crate::function::aggregate::Aggregate;
use crate::function::{self, Overload, arithmetic, cast};
use crate::{Result, invalid, require};

fn parameter_name(function: &str, index: usize) -> String {
    format!("arg{index}(system.{function})")
}

impl Compiler<'_> {
    /// Compiles an argument if it has a type of its own. Others wait for their parameter's type.
    fn own_type(&mut self, argument: &Selector, name: &str) -> Result<Option<Typed>> {
        has_own_type(argument).then(|| self.compile(argument, name, None)).transpose()
    }

    pub(super) fn call(
        &mut self,
        function: &QualifiedName,
        arguments: &[Selector],
        expected: Option<&CqlType>,
    ) -> Result<Typed> {
        let name = function.name.as_str();
        require!(
            function.keyspace.as_ref().is_none_or(|keyspace| keyspace == "system"),
            "unknown function {function}"
        );
        let aggregates_before = self.aggregates.len();
        let compiled = arguments
            .iter()
            .enumerate()
            .map(|(index, argument)| self.own_type(argument, &parameter_name(name, index)));
        let mut compiled = compiled.collect::<Result<Vec<_>>>()?;

        // A function that takes many types gets its signature from its first argument.
        let takes_its_type = function::is_generic(name) || Aggregate::exists(name);
        if takes_its_type && let [first @ None, rest @ ..] = &mut compiled[..] {
            let second = rest.first().and_then(Option::as_ref).filter(|_| name.starts_with("similarity_"));
            *first = Some(self.compile(
                &arguments[0],
                &parameter_name(name, 0),
                second.map(|typed| &typed.cql_type),
            )?);
        }
        if Aggregate::exists(name) {
            require!(
                self.aggregates.len() == aggregates_before,
                "the argument of {name} cannot be an aggregate"
            );
            let Ok([Some(argument)]) = <[_; 1]>::try_from(compiled) else {
                return Err(invalid!("{name} takes one argument"));
            };
            return self.aggregate(Aggregate::new(name, argument)?);
        }

        if let [Some(Typed { expression: Expression::Column(column), .. }), ..] = &compiled[..] {
            let looks_inside =
                ["collection_", "map_", "similarity_"].iter().any(|prefix| name.starts_with(prefix))
                    || name == "mask_replace"
                        && matches!(arguments.get(1), Some(Selector::Set(_) | Selector::Map(_)));
            require!(
                !looks_inside || column.order == Order::Ascending,
                "{name} cannot take {}, a clustering column in descending order",
                column.name
            );
        }
        let first = compiled.first().and_then(|typed| Some(&typed.as_ref()?.cql_type));
        let overloads = function::overloads(name, self.table, first, expected)?;
        let overload = choose(name, overloads, arguments, &compiled, expected)?;
        let mut expressions = Vec::new();
        for (index, (typed, parameter)) in compiled.into_iter().zip(&overload.parameters).enumerate() {
            let compile = || self.compile(&arguments[index], &parameter_name(name, index), Some(parameter));
            expressions.push(typed.map_or_else(compile, Ok)?.expression);
        }
        Ok(Expression::Call(overload.function, expressions).typed(overload.result))
    }

    pub(super) fn cast(
        &mut self,
        inner: &Selector,
        to: &CqlType,
        expected: Option<&CqlType>,
    ) -> Result<Typed> {
        let name = format!("cast_as_{to}");
        let parameter = parameter_name(&name, 0);
        let compiled = match self.selecting {
            true => Some(check_stands_alone(inner).and_then(|()| self.compile(inner, &parameter, None))?),
            false => self.own_type(inner, &parameter)?,
        };
        let is_descending = |typed: &Typed| matches!(&typed.expression, Expression::Column(column) if column.order == Order::Descending);
        let compiled = match compiled {
            Some(typed) if self.selecting && typed.cql_type == *to && !is_descending(&typed) => {
                return Ok(typed);
            }
            other => [other],
        };
        let overloads = cast::overloads(to);
        require!(!overloads.is_empty(), "nothing can be cast to {to}");
        let overload = choose(&name, overloads, std::slice::from_ref(inner), &compiled, expected)?;
        let [compiled] = compiled;
        let argument =
            compiled.map_or_else(|| self.compile(inner, &parameter, Some(&overload.parameters[0])), Ok)?;
        Ok(Expression::Call(overload.function, vec![argument.expression]).typed(overload.result))
    }

    pub(super) fn arithmetic(
        &mut self,
        left: &Selector,
        operator: Arithmetic,
        right: &Selector,
        expected: Option<&CqlType>,
    ) -> Result<Typed> {
        let function = match operator {
            Arithmetic::Add => "_add",
            // Cassandra's spelling, which clients see in the names of markers.
            Arithmetic::Subtract => "_substract",
            Arithmetic::Multiply => "_multiply",
            Arithmetic::Divide => "_divide",
            Arithmetic::Remainder => "_modulo",
        };
        let names = [0, 1].map(|index| parameter_name(function, index));
        let compiled = [self.own_type(left, &names[0])?, self.own_type(right, &names[1])?];
        let own = |index: usize| compiled[index].as_ref().map(|typed| typed.cql_type.clone());
        let mut types = [own(0).or_else(|| guess_type(left)), own(1).or_else(|| guess_type(right))];

        let result = |types: &[Option<CqlType>; 2]| {
            arithmetic::result_type(types[0].as_ref()?, operator, types[1].as_ref()?)
        };
        let is_temporal = |kind: Option<&CqlType>| matches!(kind, Some(CqlType::Timestamp | CqlType::Date));
        if !result(&types)
            .is_some_and(|result| expected.is_none_or(|expected| is_assignable(&result, expected)))
        {
            let is_open = |side: &Selector| matches!(side, Selector::Term(Term::Marker(_)));
            // A timestamp also passes for a number.
            let could_be_number = own(0) == Some(CqlType::Timestamp) && is_open(right);
            if is_temporal(own(0).as_ref().or(expected)) && !could_be_number {
                types = [own(0).or(expected.cloned()), own(1).or(Some(CqlType::Duration))];
            } else {
                // Only for the narrowest type does the result settle what the operands are.
                require!(
                    expected == Some(&CqlType::TinyInt) || !is_open(left) && !is_open(right),
                    "the type of ? beside {operator} is ambiguous: put it in front, as in (int) ?"
                );
                types = [0, 1].map(|index| own(index).or(expected.cloned()).or(types[index].clone()));
            }
        }
        let [Some(left_type), Some(right_type)] = types else {
            return Err(invalid!(
                "cannot infer the types in {} {operator} {}: put them in front, as in (int) 1",
                label(left),
                label(right)
            ));
        };
        let [first, second] = compiled;
        let left = first.map_or_else(|| self.compile(left, &names[0], Some(&left_type)), Ok)?;
        let right = second.map_or_else(|| self.compile(right, &names[1], Some(&right_type)), Ok)?;
        arithmetic::apply(left, operator, right)
    }

    pub(super) fn negate(&mut self, inner: &Selector, expected: Option<&CqlType>) -> Result<Typed> {
        let expected = expected.filter(|_| !has_own_type(inner));
        arithmetic::negate(self.compile(inner, &parameter_name("_negate", 0), expected)?)
    }
}

/// The overload that the arguments match exactly, or else the only one that they can be made to fit.
fn choose(
    name: &str,
    mut overloads: Vec<Overload>,
    arguments: &[Selector],
    compiled: &[Option<Typed>],
    expected: Option<&CqlType>,
) -> Result<Overload> {
    let signatures =
        |overloads: &[Overload]| overloads.iter().map(ToString::to_string).collect::<Vec<_>>().join(", ");
    let all = |overload: &Overload, test: &dyn Fn(&Selector, Option<&CqlType>, &CqlType) -> bool| {
        let mut given = arguments.iter().zip(compiled).zip(&overload.parameters);
        overload.parameters.len() == arguments.len()
            && given.all(|((argument, typed), parameter)| {
                test(argument, typed.as_ref().map(|typed| &typed.cql_type), parameter)
            })
    };
    let fits = |overload: &Overload| {
        expected.is_none_or(|expected| is_assignable(&overload.result, expected))
            && all(overload, &|argument, own, to| {
                own.map_or_else(|| might_fit(argument, to), |own| is_assignable(own, to))
            })
    };
    let exact = |overload: &Overload| {
        all(overload, &|argument, own, to| own.cloned().or_else(|| guess_type(argument)).as_ref() == Some(to))
    };

    let wanted = expected.map(|expected| format!(" and give {expected}")).unwrap_or_default();
    require!(
        overloads.iter().any(fits),
        "{name} cannot take these arguments{wanted}; it has {}",
        signatures(&overloads)
    );
    overloads.retain(fits);
    let chosen = overloads.iter().position(exact).or((overloads.len() == 1).then_some(0));
    let ambiguous = || {
        invalid!(
            "the call of {name} could be {}: put an argument's type in front, as in (int) 1",
            signatures(&overloads)
        )
    };
    let chosen = chosen.ok_or_else(ambiguous)?;
    Ok(overloads.swap_remove(chosen))
}
