//! The CPU time that other processes have used, from Linux's `/proc`.

use std::time::Duration;

use anyhow::{Context, Result};

/// User and system time, of all threads of all the processes.
pub(crate) fn used_by(process_ids: &[u32]) -> Result<Duration> {
    let mut ticks = 0;
    for id in process_ids {
        let cannot = || format!("cannot read the CPU time of process {id} from /proc");
        ticks += used_ticks(&std::fs::read_to_string(format!("/proc/{id}/stat")).with_context(cannot)?)
            .with_context(cannot)?;
    }
    Ok(Duration::from_secs_f64(ticks as f64 / rustix::param::clock_ticks_per_second() as f64))
}

/// Fields 14 and 15. Field 2, the name in parentheses, may hold anything.
fn used_ticks(stat: &str) -> Option<u64> {
    let mut fields = stat.rsplit_once(')')?.1.split_whitespace().skip(11).map(str::parse::<u64>);
    Some(fields.next()?.ok()? + fields.next()?.ok()?)
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_name_with_spaces_and_parentheses_does_not_shift_the_fields() {
        assert_eq!(super::used_ticks("7 (a) b) S 1 7 7 0 -1 4194304 90 0 0 0 120 34 5 6 20 0"), Some(154));
    }
}
