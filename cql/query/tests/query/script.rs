//! Runs scripts: CQL, with the expected output of each statement below it.
//!
//! ```text
//! -- A comment.
//! SELECT k, v FROM t
//!   WHERE k = 1;
//! > k int | v text
//! > 1 | 'one'
//! SELECT nothing FROM t;
//! > Invalid
//! ```
//!
//! Each script runs in a keyspace of its own. Every `SELECT` runs again with tiny pages, and must
//! give the same rows. The outputs in `scripts/` are Cassandra's. Those in `scripts/firn/` are
//! Firn's alone, and have the messages of errors too.
//!
//! | Variable | Effect |
//! | --- | --- |
//! | `FIRN_SCRIPT_HOST=127.0.0.1:9042` | runs `scripts/` against that server, through a driver |
//! | `FIRN_SCRIPT_RECORD=1` | rewrites the expected output |
//! | `FIRN_SCRIPT=name` | runs only that script |

use std::path::Path;

use firn_types::CqlType;

/// Something that runs statements.
pub trait Target {
    fn replication_factor(&self) -> usize {
        1
    }

    /// Runs a statement to its last page.
    async fn run(&mut self, statement: &str, page_size: Option<u32>) -> Answer;
}

pub enum Answer {
    Done,
    Rows { columns: Vec<(String, CqlType)>, rows: Vec<Vec<Option<Vec<u8>>>> },
    Error { code: i32, message: String },
}

impl Answer {
    pub fn lines(&self, with_message: bool) -> Vec<String> {
        match self {
            Self::Done => Vec::new(),
            Self::Rows { columns, rows } => {
                // The protocol does not say what is frozen.
                let heading = |(name, kind): &(String, CqlType)| format!("{name} {}", type_name(kind));
                let mut lines = vec![columns.iter().map(heading).collect::<Vec<_>>().join(" | ")];
                for row in rows {
                    let values =
                        columns.iter().zip(row).map(|((_, kind), value)| literal(kind, value.as_deref()));
                    lines.push(values.collect::<Vec<_>>().join(" | ").replace('\n', "\\n"));
                }
                lines
            }
            Self::Error { code, message } => {
                let name = match code {
                    0x1400 => "FunctionFailure",
                    0x2000 => "Syntax",
                    0x2100 => "Unauthorized",
                    0x2200 => "Invalid",
                    0x2300 => "Config",
                    0x2400 => "AlreadyExists",
                    _ => return vec![format!("error {code:#06x}: {message}")],
                };
                vec![if with_message { format!("{name}: {message}") } else { name.to_owned() }]
            }
        }
    }
}

fn type_name(kind: &CqlType) -> String {
    let inner: Vec<_> = kind.children().into_iter().map(type_name).collect();
    match kind {
        CqlType::List { .. } => format!("list<{}>", inner[0]),
        CqlType::Set { .. } => format!("set<{}>", inner[0]),
        CqlType::Map { .. } => format!("map<{}>", inner.join(", ")),
        CqlType::Tuple(_) => format!("tuple<{}>", inner.join(", ")),
        CqlType::Vector { dimension, .. } => format!("vector<{}, {dimension}>", inner[0]),
        CqlType::User { definition, .. } => definition.name.clone(),
        scalar => scalar.to_string(),
    }
}

/// A list in a result, unlike a stored one, may hold nulls.
fn literal(kind: &CqlType, value: Option<&[u8]>) -> String {
    match (kind.to_literal(value), kind, value) {
        (Err(_), CqlType::List { element, .. }, Some([_, _, _, count, items @ ..])) => {
            let tuple = CqlType::Tuple(vec![CqlType::clone(element); usize::from(*count)].into());
            let text = tuple.to_literal(Some(items)).unwrap();
            format!("[{}]", &text[1..text.len() - 1])
        }
        (text, ..) => text.unwrap(),
    }
}

/// Runs every script in a folder, and panics with the differences.
pub async fn run_folder(folder: &Path, target: &mut impl Target) {
    let only = std::env::var("FIRN_SCRIPT").ok();
    let mut paths: Vec<_> = folder.read_dir().unwrap().map(|entry| entry.unwrap().path()).collect();
    paths.retain(|path| path.is_file());
    paths.sort();
    assert!(!paths.is_empty(), "{} has no scripts", folder.display());

    let mut differences = Vec::new();
    for path in paths {
        let name = path.file_stem().unwrap().to_str().unwrap();
        if only.as_ref().is_none_or(|only| only == name) {
            let script = std::fs::read_to_string(&path).unwrap();
            let (recorded, found) = run_script(name, &script, folder.ends_with("firn"), target).await;
            match std::env::var_os("FIRN_SCRIPT_RECORD") {
                Some(_) => std::fs::write(&path, recorded).unwrap(),
                None => differences.extend(found),
            }
        }
    }
    assert!(differences.is_empty(), "{} differences:\n{}", differences.len(), differences.join("\n"));
}

/// The script with the output that it gave, and how that differs from what it expected.
async fn run_script(
    name: &str,
    script: &str,
    with_messages: bool,
    target: &mut impl Target,
) -> (String, Vec<String>) {
    let keyspace = format!("cql_script_{name}");
    let replication =
        format!("{{'class': 'SimpleStrategy', 'replication_factor': {}}}", target.replication_factor());
    let setup = [
        format!("DROP KEYSPACE IF EXISTS {keyspace}"),
        format!("CREATE KEYSPACE {keyspace} WITH replication = {replication}"),
        format!("USE {keyspace}"),
    ];
    for statement in setup {
        assert_eq!(target.run(&statement, None).await.lines(true), [""; 0], "{statement}");
    }

    let (mut recorded, mut differences) = (String::new(), Vec::new());
    let mut lines = script.lines().enumerate().peekable();
    while let Some((number, first)) = lines.next() {
        let mut statement = first.to_owned();
        while let Some((_, more)) = lines.next_if(|line| line.1.starts_with(' ')) {
            statement = format!("{statement}\n{more}");
        }
        recorded += &format!("{statement}\n");
        if statement.is_empty() || statement.starts_with("--") {
            continue;
        }
        let expected: Vec<&str> =
            std::iter::from_fn(|| lines.next_if(|line| line.1.starts_with("> ")).map(|line| &line.1[2..]))
                .collect();

        let answer = target.run(&statement, None).await;
        recorded.extend(answer.lines(with_messages).iter().map(|line| format!("> {line}\n")));
        let sorts_partitions = statement.contains(" IN ") && statement.contains("ORDER BY");
        let is_paged =
            statement.starts_with("SELECT") && matches!(answer, Answer::Rows { .. }) && !sorts_partitions;
        let mut answers = vec![(0, answer)];
        for page_size in (1..=3).filter(|_| is_paged) {
            answers.push((page_size, target.run(&statement, Some(page_size)).await));
        }
        if let Some((page_size, answer)) =
            answers.iter().find(|answer| answer.1.lines(with_messages) != expected)
        {
            let (expected, found) =
                (expected.join("\n            "), answer.lines(true).join("\n            "));
            let place = format!("{name}.cql:{}, page size {page_size}", number + 1);
            differences.push(format!("{place}: {statement}\n  expected: {expected}\n  found:    {found}"));
        }
    }
    target.run(&format!("DROP KEYSPACE {keyspace}"), None).await;
    (recorded, differences)
}
