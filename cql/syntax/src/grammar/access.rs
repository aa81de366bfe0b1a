//! `CREATE`, `ALTER` and `DROP` of roles and users, `GRANT`, `REVOKE` and `LIST`.

use nom::Parser;
use nom::branch::alt;
use nom::combinator::opt;
use nom::sequence::{preceded, terminated};

use super::name::{name, qualified};
use super::table_keyword;
use super::term::string;
use crate::input::{Input, Step, after, flag, one_of, separated, words};
use crate::lexer::Kind;
use crate::{AccessStatement, ErrorKind, Password, Permission, ResourceName, RoleOptions};

pub(super) fn access_statement(input: Input) -> Step<AccessStatement> {
    let create =
        |(if_not_exists, name, options)| AccessStatement::CreateRole { name, if_not_exists, options };
    let alter = |(if_exists, name, options)| AccessStatement::AlterRole { name, if_exists, options };
    let as_user = |options| RoleOptions { login: Some(true), ..options };
    alt((
        after("CREATE ROLE", (flag("IF NOT EXISTS"), role, role_options)).map(create),
        after("CREATE USER", (flag("IF NOT EXISTS"), user, user_options.map(as_user))).map(create),
        after("ALTER ROLE", (flag("IF EXISTS"), role, role_options)).map(alter),
        after("ALTER USER", (flag("IF EXISTS"), user, user_options)).map(alter),
        alt((after("DROP ROLE", (flag("IF EXISTS"), role)), after("DROP USER", (flag("IF EXISTS"), user))))
            .map(|(if_exists, name)| AccessStatement::DropRole { name, if_exists }),
        grant,
        after("LIST", list),
    ))
    .parse(input)
}

fn role(input: Input) -> Step<String> {
    alt((string, name)).parse(input)
}

/// Unlike a role's, a user's name keeps its case without quotes.
fn user(input: Input) -> Step<String> {
    let (rest, name) = role(input)?;
    Ok((rest, if input.kind() == Kind::Word { input.text().into() } else { name }))
}

fn is_hashed(input: Input) -> Step<bool> {
    one_of(&[("PASSWORD", false), ("HASHED PASSWORD", true)])(input)
}

fn user_options(input: Input) -> Step<RoleOptions> {
    let password = after("WITH", (is_hashed, string)).map(|(is_hashed, text)| Password { text, is_hashed });
    (opt(password), opt(one_of(&[("SUPERUSER", true), ("NOSUPERUSER", false)])))
        .map(|(password, superuser)| RoleOptions { password, superuser, login: None })
        .parse(input)
}

fn role_options(input: Input) -> Step<RoleOptions> {
    let (rest, given) = opt(after("WITH", separated("AND", role_option))).parse(input)?;
    let mut options = RoleOptions::default();
    for RoleOptions { password, superuser, login } in given.into_iter().flatten() {
        if password.is_some_and(|it| options.password.replace(it).is_some())
            || superuser.is_some_and(|it| options.superuser.replace(it).is_some())
            || login.is_some_and(|it| options.login.replace(it).is_some())
        {
            return input.refuse(ErrorKind::Syntax, "an option of the role is given more than once".into());
        }
    }
    Ok((rest, options))
}

fn role_option(input: Input) -> Step<RoleOptions> {
    if one_of(&[("OPTIONS", ()), ("ACCESS TO DATACENTERS", ()), ("ACCESS FROM CIDRS", ())])(input).is_ok() {
        let message = "a role cannot have OPTIONS, nor be limited to some datacenters or addresses";
        return input.refuse(ErrorKind::Invalid, message.into());
    }
    let (truth, none) = (|| one_of(&[("true", Some(true)), ("false", Some(false))]), RoleOptions::default);
    alt((
        (terminated(is_hashed, words("=")), string)
            .map(|(is_hashed, text)| RoleOptions { password: Some(Password { text, is_hashed }), ..none() }),
        after("SUPERUSER =", truth()).map(|superuser| RoleOptions { superuser, ..none() }),
        after("LOGIN =", truth()).map(|login| RoleOptions { login, ..none() }),
        alt((words("ACCESS TO ALL DATACENTERS"), words("ACCESS FROM ALL CIDRS"))).map(|()| none()),
    ))
    .parse(input)
}

fn permissions(input: Input) -> Step<Vec<Permission>> {
    let some = separated(",", terminated(one_of(&Permission::NAMED), flag("PERMISSION")));
    alt(((words("ALL"), flag("PERMISSIONS")).map(|_| Vec::new()), some)).parse(input)
}

fn resource(input: Input) -> Step<ResourceName> {
    let is_named = !["TO", "FROM", "OF", "."].iter().any(|next| input.advance().is(next));
    if is_named && ["FUNCTION", "MBEAN", "MBEANS"].iter().any(|word| input.is(word))
        || words("ALL MBEANS")(input).is_ok()
    {
        return input.refuse(ErrorKind::Invalid, "Firn has no user functions and no MBeans".into());
    }
    alt((
        words("ALL KEYSPACES").map(|()| ResourceName::AllKeyspaces),
        words("ALL ROLES").map(|()| ResourceName::AllRoles),
        after("ALL TABLES IN KEYSPACE", name).map(ResourceName::AllTables),
        after("ALL FUNCTIONS IN KEYSPACE", name).map(ResourceName::FunctionsIn),
        words("ALL FUNCTIONS").map(|()| ResourceName::AllFunctions),
        after("KEYSPACE", name).map(ResourceName::Keyspace),
        after("ROLE", role).map(ResourceName::Role),
        preceded(opt(table_keyword), qualified).map(ResourceName::Table),
    ))
    .parse(input)
}

fn grant(input: Input) -> Step<AccessStatement> {
    let (input, (grants, to)) = one_of(&[("GRANT", (true, "TO")), ("REVOKE", (false, "FROM"))])(input)?;
    alt((
        (permissions, after("ON", resource), after(to, role)).map(|(permissions, resource, role)| {
            AccessStatement::Permissions { grants, permissions, resource, role }
        }),
        (role, after(to, role)).map(|(role, member)| AccessStatement::Membership { grants, role, member }),
    ))
    .parse(input)
}

fn list(input: Input) -> Step<AccessStatement> {
    let whose = || (opt(after("OF", role)), flag("NORECURSIVE").map(|is_given| !is_given));
    alt((
        words("USERS").map(|()| AccessStatement::ListUsers),
        after("ROLES", whose()).map(|(of, recursive)| AccessStatement::ListRoles { of, recursive }),
        (permissions, opt(after("ON", resource)), whose()).map(|(permissions, resource, (of, recursive))| {
            AccessStatement::ListPermissions { permissions, resource, of, recursive }
        }),
    ))
    .parse(input)
}
