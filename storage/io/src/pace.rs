//! Long jobs share the processor with requests by working in short bursts.
//!
//! A low scheduling priority does not protect latency. Such a thread runs seldom, but then for a whole time slice of
//! several milliseconds, and it may be put aside for long while it holds a lock that requests need. So a job offers the
//! processor to others at points of its own choice. How often the offer is taken tells how busy the machine is.

use std::cell::Cell;
use std::time::{Duration, Instant};

use rustix::time::{ClockId, clock_gettime};

use crate::Priority;

const BURST: Duration = Duration::from_micros(200);
/// A yield that takes longer than this has let another thread run.
const OTHERS_RAN: Duration = Duration::from_micros(10);
/// On a machine that is never idle, a job of the lowest priority rests this many times as long as it works.
const REST_FACTOR: f64 = 240.0;
const MAX_REST: Duration = Duration::from_millis(100);

#[derive(Clone, Copy)]
struct Pace {
    rests: bool,
    burst_began: Instant,
    /// The thread's processor time at that moment.
    used: Duration,
    /// The recent share of yields that let another thread run.
    contention: f64,
}

thread_local! {
    static PACE: Cell<Option<Pace>> = const { Cell::new(None) };
}

/// Makes this thread one that gives way.
pub(crate) fn begin(priority: Priority) {
    let rests = priority == Priority::Lowest;
    PACE.set(Some(Pace { rests, burst_began: now(), used: processor_time(), contention: 0.5 }));
}

/// Lets requests run, if this is the thread of a [job](crate::Threads::job) that has worked for a while. Call it
/// between small steps, holding no lock that a request needs.
pub fn give_way() {
    let Some(mut pace) = PACE.get() else { return };
    let burst_ended = now();
    if burst_ended - pace.burst_began < BURST {
        return;
    }
    std::thread::yield_now();
    if pace.rests {
        let others_ran = burst_ended.elapsed() > OTHERS_RAN;
        pace.contention += (f64::from(others_ran) - pace.contention) / 16.0;
        std::thread::sleep(rest_after(processor_time() - pace.used, pace.contention));
        pace.used = processor_time();
    }
    PACE.set(Some(Pace { burst_began: now(), ..pace }));
}

/// The cube keeps a job near full speed on a machine with idle cores.
fn rest_after(work: Duration, contention: f64) -> Duration {
    let rest = work.mul_f64(REST_FACTOR * contention.powi(3));
    if rest < BURST / 4 { Duration::ZERO } else { rest.min(MAX_REST) }
}

/// Only the threads of a real machine get here.
#[allow(clippy::disallowed_methods)]
fn now() -> Instant {
    Instant::now()
}

fn processor_time() -> Duration {
    clock_gettime(ClockId::ThreadCPUTime).try_into().unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_job_rests_only_on_a_busy_machine_and_never_for_long() {
        let work = Duration::from_micros(200);
        assert_eq!(rest_after(work, 0.05), Duration::ZERO);
        assert!(work < rest_after(work, 0.5) && rest_after(work, 0.5) < rest_after(work, 1.0));
        assert_eq!(rest_after(Duration::from_secs(1), 1.0), MAX_REST);
    }
}
