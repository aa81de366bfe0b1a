//! Checks passwords, and slows down whoever guesses.
//!
//! The attempts from one address at one role take turns, and each failure makes the next one cost more. So more
//! connections give no more guesses, and one client with a wrong password holds up no other.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use firn_config::Settings;
use firn_io::Threads;
use firn_protocol::{Error, ErrorKind};
use firn_query::{Backend, Credential, Processor};
use parking_lot::Mutex;
use sha2::{Digest, Sha256};
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep, timeout};

pub const AUTHENTICATOR: &str = "org.apache.cassandra.auth.PasswordAuthenticator";

const FIRST_PENALTY: Duration = Duration::from_millis(100);
const LONGEST_PENALTY: Duration = Duration::from_secs(3);
const LONGEST_WAIT: Duration = Duration::from_secs(10);
/// Failures are forgotten after this long, or sooner if there are too many.
const MEMORY: Duration = Duration::from_secs(600);
const MOST_REMEMBERED: usize = 10_000;
/// Each takes a core for a tenth of a second.
const HASHES_AT_ONCE: usize = 2;

type Fingerprint = [u8; 32];
/// The pause after the next failure, and when the last one was.
type Turn = Arc<tokio::sync::Mutex<Option<(Duration, Instant)>>>;

pub struct Logins {
    threads: Threads,
    allows_default: bool,
    hashing: Semaphore,
    turns: Mutex<BTreeMap<(IpAddr, Fingerprint), Turn>>,
    /// What each role last logged in with, so that a pool of connections costs one hash.
    proven: Mutex<BTreeMap<String, (Credential, Fingerprint)>>,
}

fn refusal(message: &str) -> Error {
    Error::new(ErrorKind::BadCredentials, message)
}

impl Logins {
    pub fn new(threads: Threads, settings: &Settings) -> Self {
        let (allows_default, hashing) =
            (settings.cql_bind().ip().is_loopback(), Semaphore::new(HASHES_AT_ONCE));
        Self { threads, allows_default, hashing, turns: Mutex::default(), proven: Mutex::default() }
    }

    /// `token` is that of SASL PLAIN. Gives the role.
    pub async fn check(
        &self,
        processor: &Processor<impl Backend>,
        client: IpAddr,
        token: &[u8],
    ) -> Result<String, Error> {
        let [_, name, password] = Vec::from_iter(token.splitn(4, |byte| *byte == 0))[..] else {
            return Err(refusal("the login must hold a name and a password"));
        };
        let name = str::from_utf8(name).map_err(|_| refusal("the name must be UTF-8"))?;
        if !self.allows_default && [name.as_bytes(), password] == [Credential::DEFAULT_PASSWORD.as_bytes(); 2]
        {
            return Err(refusal(
                "the default login works only on a node that listens on loopback; set superuser_password",
            ));
        }
        let turn = self.turn(client, name);
        let busy = |_| refusal("too many logins of this role from this address are waiting; try again later");
        let mut failures = timeout(LONGEST_WAIT, turn.lock()).await.map_err(busy)?;
        if self.verify(name, processor.schema()?.roles.credential(name).cloned(), password).await {
            *failures = None;
            return Ok(name.into());
        }
        let penalty =
            failures.filter(|(_, at)| at.elapsed() < MEMORY).map_or(FIRST_PENALTY, |(penalty, _)| penalty);
        *failures = Some((LONGEST_PENALTY.min(2 * penalty), Instant::now()));
        // The name is left out, since people type passwords there.
        tracing::warn!("a login from {client} failed");
        sleep(penalty).await;
        Err(refusal("Provided username and/or password are incorrect"))
    }

    fn turn(&self, client: IpAddr, name: &str) -> Turn {
        let mut turns = self.turns.lock();
        if turns.len() >= MOST_REMEMBERED {
            turns.retain(|_, turn| Arc::strong_count(turn) > 1);
        }
        turns.entry((client, Sha256::digest(name).into())).or_default().clone()
    }

    async fn verify(&self, name: &str, credential: Option<Credential>, password: &[u8]) -> bool {
        let proof = credential.clone().map(|credential| {
            let salt = if let Credential::Hash(hash) = &credential { hash.as_str() } else { "" };
            let fingerprint = Sha256::new().chain_update(salt).chain_update(password).finalize().into();
            (credential, fingerprint)
        });
        if proof.is_some() && self.proven.lock().get(name) == proof.as_ref() {
            return true;
        }
        let (_core, password) = (self.hashing.acquire().await, password.to_vec());
        let is_right =
            self.threads.blocking(move || Credential::verify(credential.as_ref(), &password)).await;
        self.proven.lock().extend(proof.filter(|_| is_right).map(|proof| (name.into(), proof)));
        is_right
    }
}

/// Gives a cluster that has no superuser of its own the one that the settings name. It waits for a Raft quorum.
pub async fn set_up_superuser(
    processor: &Processor<impl Backend>,
    io: &firn_io::Io,
    settings: &Settings,
) -> Result<(), Error> {
    if !settings.authenticator || !processor.schema()?.roles.lacks_superuser() {
        return Ok(());
    }
    let Some(password) = &settings.superuser_password else {
        tracing::warn!(
            "no superuser has a password of its own; set superuser_password, or change it with ALTER ROLE"
        );
        return Ok(());
    };
    let credential = Credential::of_password(password.reveal(), io).await?;
    let add = |roles: &firn_query::Roles| {
        roles.lacks_superuser().then(|| roles.with_superuser(&settings.superuser_name, credential.clone()))
    };
    while let Err(error) = processor.change_roles(|schema| add(&schema.roles)).await {
        tracing::warn!("waiting to create the first superuser: {error}");
        sleep(Duration::from_secs(1)).await;
    }
    Ok(())
}
