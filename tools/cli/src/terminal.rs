//! Output for people. Progress is drawn only on a terminal.

use std::io::{ErrorKind, Write};
use std::time::Duration;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

/// Turns until dropped.
pub fn spinner(message: &str) -> ProgressBar {
    progress(ProgressBar::new_spinner(), "{spinner} {msg} ({elapsed})", message)
}

pub fn bar(message: &str, length: u64) -> ProgressBar {
    progress(ProgressBar::new(length), "{msg} {bar:40} {human_pos}/{human_len}", message)
}

pub fn share_bar(message: &str, done: u64, length: u64) -> ProgressBar {
    progress(ProgressBar::new(length).with_position(done), "{msg} {bar:40} {percent}% ({eta} left)", message)
}

fn progress(bar: ProgressBar, template: &str, message: &str) -> ProgressBar {
    let style = ProgressStyle::with_template(template).expect("the template is valid");
    let bar = bar.with_style(style).with_message(message.to_owned()).with_finish(ProgressFinish::AndClear);
    bar.enable_steady_tick(Duration::from_millis(120));
    bar
}

/// Lines with aligned columns. The first row is the header.
pub fn table(rows: &[Vec<String>]) -> String {
    let width = |column: usize| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0);
    let widths: Vec<_> = (0..rows.first().map_or(0, Vec::len)).map(width).collect();
    let line = |row: &Vec<String>| {
        let cells: String = row.iter().zip(&widths).map(|(cell, width)| format!("{cell:width$}  ")).collect();
        format!("{}\n", cells.trim_end())
    };
    rows.iter().map(line).collect()
}

/// A reader that has seen enough, such as `head`, is no error.
pub fn print(text: &str) -> std::io::Result<()> {
    match std::io::stdout().write_all(text.as_bytes()) {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        outcome => outcome,
    }
}

/// Asks a question. The end of the input is a no.
pub fn confirm(question: &str) -> std::io::Result<bool> {
    eprint!("{question} [yes/no] ");
    let mut answer = String::new();
    std::io::stdin().read_line(&mut answer)?;
    Ok(["y", "yes"].contains(&answer.trim().to_lowercase().as_str()))
}
