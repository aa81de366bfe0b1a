//! A replica's part in Paxos: one durable register per partition.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use firn_model::{Expiry, Partition, PartitionKey, Read, Scope, TableKey};
use prost::{Message, Oneof};

use crate::message::{Fault, Versions};
use crate::replica::Replica;
use crate::time::latest_credible_micros;
use crate::{private, verbs};

/// A register that is left alone for this long is forgotten.
pub const REGISTER_LIFE_SECONDS: u32 = 10 * 86_400;

#[derive(Clone, Message)]
pub struct Proposal {
    #[prost(sint64, tag = "1")]
    pub ballot: i64,
    /// The ballot at which it was first proposed, which names it.
    #[prost(sint64, tag = "2")]
    pub origin: i64,
    /// Absent if the proposal changes nothing, or once a quorum is known to have applied it.
    #[prost(bytes = "bytes", optional, tag = "3")]
    pub mutation: Option<Bytes>,
    /// The origins of the latest changes, ascending, up to and including this one.
    #[prost(sint64, repeated, tag = "4")]
    pub history: Vec<i64>,
    /// The latest origin that `history` no longer lists.
    #[prost(sint64, tag = "5")]
    pub forgotten: i64,
}

#[derive(Message)]
pub struct Register {
    #[prost(sint64, tag = "1")]
    promised: i64,
    #[prost(message, optional, tag = "2")]
    accepted: Option<Proposal>,
}

impl Register {
    /// That of another node's record, unless it has expired by the agreed time.
    pub fn in_record(theirs: Partition, agreed_micros: Option<i64>) -> Result<Option<Self>, Fault> {
        let now_seconds = agreed_micros.map_or(i64::MIN, |micros| micros / 1_000_000);
        let record = private::get(&theirs.into_live(now_seconds)).and_then(|(_, record)| record);
        Ok(record.map(Self::decode).transpose()?)
    }

    /// Takes on the other's promise and proposal, where they are higher.
    pub fn absorb(&mut self, other: Self) {
        self.promised = self.promised.max(other.promised);
        self.accepted = self
            .accepted
            .take()
            .into_iter()
            .chain(other.accepted)
            .max_by_key(|it| (it.ballot, it.mutation.is_none()));
    }

    /// The mutation that stores it.
    pub fn record(&self, table: TableKey, key: PartitionKey, timestamp: i64, now_micros: i64) -> Bytes {
        // Compaction drops it by the agreed time, and a slow clock here must not bring that forward.
        let expiry = Expiry::new(now_micros.max(self.promised) / 1_000_000, REGISTER_LIFE_SECONDS);
        private::put(table, key, timestamp, self.encode_to_vec().into(), Some(expiry))
    }
}

#[derive(Message)]
pub struct Request {
    #[prost(message, required, tag = "1")]
    pub table: TableKey,
    #[prost(bytes = "bytes", tag = "2")]
    pub key: Bytes,
    #[prost(oneof = "Step", tags = "3, 4, 5")]
    pub step: Option<Step>,
    /// The proposer's time. Its ballot may be higher, since that must beat every earlier one.
    #[prost(sint64, tag = "6")]
    pub now_micros: i64,
}

#[derive(Oneof)]
pub enum Step {
    /// With a ballot.
    #[prost(sint64, tag = "3")]
    Prepare(i64),
    #[prost(message, tag = "4")]
    Accept(Proposal),
    /// A quorum has applied the proposal with this origin.
    #[prost(sint64, tag = "5")]
    Settle(i64),
}

#[derive(Message)]
struct Reply {
    /// The higher ballot, if the step is refused.
    #[prost(sint64, optional, tag = "1")]
    preempted_by: Option<i64>,
    /// In answer to `Prepare`.
    #[prost(message, optional, tag = "2")]
    accepted: Option<Proposal>,
}

pub fn decode_reply(reply: Bytes) -> Result<Option<Proposal>, Fault> {
    let Reply { preempted_by, accepted } = Reply::decode(reply)?;
    preempted_by.map_or(Ok(accepted), |ballot| Err(Fault::Preempted(ballot)))
}

pub fn register(replica: &Arc<Replica>, max_skew: Duration) {
    replica.register(verbs::PAXOS, move |replica, versions, body| async move {
        let (request, now_micros) = (Request::decode(body)?, replica.cluster.io().clock.now_micros());
        let is_credible = |now_micros| request.now_micros <= latest_credible_micros(now_micros, max_skew);
        // A promise to a fast clock would stay, and every later ballot would have to pass it.
        if !is_credible(now_micros) && !replica.cluster.agreed_time_micros().is_some_and(is_credible) {
            return Err(Fault::ClockAhead);
        }
        Ok(answer(&replica, versions, request, now_micros).await?.encode_to_vec().into())
    });
}

async fn answer(
    replica: &Replica,
    versions: Versions,
    request: Request,
    now_micros: i64,
) -> Result<Reply, Fault> {
    let (table, key) = (private::paxos_state(request.table), PartitionKey::new(request.key));
    let guard = replica.locks.lock(table.id, key.token).await;
    replica.admit(versions).await?;
    let (written_at, mut register) = load(replica, table, &key).await?;

    let (mut reply, mut is_promise) = (Reply::default(), true);
    match request.step.ok_or_else(|| Fault::Failed("this Paxos step needs a newer Firn".into()))? {
        // Strictly higher, so that two proposers never get a quorum for one ballot.
        Step::Prepare(ballot) if ballot > register.promised => {
            (register.promised, reply.accepted) = (ballot, register.accepted.clone());
        }
        Step::Accept(proposal) if proposal.ballot >= register.promised => {
            (register.promised, register.accepted) = (proposal.ballot, Some(proposal));
        }
        Step::Prepare(_) | Step::Accept(_) => {
            return Ok(Reply { preempted_by: Some(register.promised), ..reply });
        }
        Step::Settle(origin) => match &mut register.accepted {
            Some(accepted) if accepted.origin == origin => (accepted.mutation, is_promise) = (None, false),
            _ => return Ok(reply),
        },
    }
    replica.engine.write(&register.record(table, key, now_micros.max(written_at + 1), now_micros)).await?;
    drop(guard);
    if is_promise {
        replica.engine.sync().await?;
    }
    replica.confirm(versions).map(|()| reply)
}

/// Absorbs another node's record. Sync afterwards.
pub async fn adopt(
    replica: &Replica,
    table: TableKey,
    theirs: Partition,
    now_micros: i64,
) -> Result<(), Fault> {
    let key = theirs.key.clone();
    let Some(theirs) = Register::in_record(theirs, replica.cluster.agreed_time_micros())? else {
        return Ok(());
    };
    let _guard = replica.locks.lock(table.id, key.token).await;
    let (written_at, mut ours) = load(replica, table, &key).await?;
    ours.absorb(theirs);
    Ok(replica
        .engine
        .write_lazily(&ours.record(table, key, now_micros.max(written_at + 1), now_micros))
        .await?)
}

/// A register, and the timestamp of its record.
async fn load(replica: &Replica, table: TableKey, key: &PartitionKey) -> Result<(i64, Register), Fault> {
    let stored = replica.engine.read(&Read::new(table, Scope::Partition(key.clone()), 0)).await?;
    let (written_at, record) = stored.partitions.first().and_then(private::get).unwrap_or_default();
    Ok((written_at, Register::decode(record.unwrap_or_default())?))
}
