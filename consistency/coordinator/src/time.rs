//! The time, for the steps that a wrong clock would make lose data.

use firn_cluster::Cluster;

use crate::{Coordinator, Error, Result};

/// This node's time, or the agreed time if that is earlier and this node's is in doubt. It suits a stamp that must
/// not lie in the future, and a judgement of what has expired.
pub(crate) fn cautious_now_micros(cluster: &Cluster) -> i64 {
    let own = cluster.io().clock.now_micros();
    if cluster.clocks_agree() { own } else { own.min(cluster.agreed_time_micros().unwrap_or(own)) }
}

/// Judges what is kept only for a while. Only the agreed time can end its life.
#[derive(Clone, Copy)]
pub(crate) struct Calendar {
    agreed_seconds: Option<i64>,
    own_seconds: i64,
}

impl Calendar {
    pub fn of(cluster: &Cluster) -> Self {
        Self {
            agreed_seconds: cluster.agreed_time_micros().map(|micros| micros.div_euclid(1_000_000)),
            own_seconds: cluster.io().clock.now_seconds(),
        }
    }

    /// `None` if only this node's clock says so. The caller should then wait, and neither use the thing nor drop it.
    pub fn is_past(self, last_second: i64) -> Option<bool> {
        match self.agreed_seconds {
            Some(now) => Some(now > last_second),
            None => (self.own_seconds <= last_second).then_some(false),
        }
    }
}

impl Coordinator {
    /// This node's time, or the agreed time if that is earlier and this node's is in doubt.
    pub fn cautious_now_micros(&self) -> i64 {
        cautious_now_micros(&self.cluster)
    }

    /// The time for a ballot or a tag. Those stay with the data, and each later one must be higher.
    pub fn time_for_ordering(&self) -> Result<i64> {
        let own = self.io.clock.now_micros();
        if self.cluster.clocks_agree() {
            return Ok(own);
        }
        self.cluster.agreed_time_micros().map(|agreed| agreed.min(own)).ok_or(Error::ClockSkew)
    }

    /// How far ahead of `now_micros` a ballot or a tag may be, if it comes from a clock that is not astray.
    pub fn latest_credible_micros(&self, now_micros: i64) -> i64 {
        latest_credible_micros(now_micros, self.settings.max_clock_skew)
    }
}

/// Two clocks may each be `max_skew` from the majority's, in opposite directions.
pub(crate) fn latest_credible_micros(now_micros: i64, max_skew: std::time::Duration) -> i64 {
    now_micros.saturating_add(i64::try_from(2 * max_skew.as_micros()).unwrap_or(i64::MAX))
}
