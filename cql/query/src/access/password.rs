//! Passwords, hashed with bcrypt as in Cassandra, so that hashes can be carried over.

use firn_io::Io;
use serde::{Deserialize, Serialize};

use crate::{Result, invalid, require};

const COST: u32 = 10;
/// Each step doubles the time of a login.
const MAX_COST: u32 = 16;
/// bcrypt would ignore the rest.
const MAX_PASSWORD_BYTES: usize = 72;

#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Credential {
    /// That of a new cluster's first role: [`DEFAULT_PASSWORD`](Self::DEFAULT_PASSWORD).
    Default,
    Hash(String),
}

impl std::fmt::Debug for Credential {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        formatter.write_str("Credential")
    }
}

impl Credential {
    pub const DEFAULT_PASSWORD: &str = "cassandra";

    pub async fn of_password(password: &str, io: &Io) -> Result<Self> {
        require!(
            password.len() <= MAX_PASSWORD_BYTES,
            "a password cannot have more than {MAX_PASSWORD_BYTES} bytes"
        );
        let (password, salt) = (password.to_owned(), io.random.bytes_16());
        let hash = io.threads.blocking(move || bcrypt::hash_with_salt(password, COST, salt)).await;
        let hash = hash.map_err(|_| invalid!("the password cannot be hashed"))?;
        Ok(Self::Hash(hash.format_for_version(bcrypt::Version::TwoA)))
    }

    pub(crate) fn of_hash(hash: &str) -> Result<Self> {
        let cost = hash.parse::<bcrypt::HashParts>().map(|parts| parts.get_cost());
        require!(
            matches!(cost, Ok(4..=MAX_COST)),
            "a hashed password must be a bcrypt hash with a cost from 4 to {MAX_COST}"
        );
        Ok(Self::Hash(hash.into()))
    }

    /// It blocks, and for as long without a credential as with one.
    pub fn verify(credential: Option<&Self>, password: &[u8]) -> bool {
        if let Some(Self::Hash(hash)) = credential {
            return bcrypt::verify(password, hash).unwrap_or(false);
        }
        std::hint::black_box(bcrypt::hash_with_salt(password, COST, [0; 16]).is_ok());
        credential.is_some() && password == Self::DEFAULT_PASSWORD.as_bytes()
    }
}
