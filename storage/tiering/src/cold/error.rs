//! Failures of the cold store, sorted by what they say about the object that was asked for.

/// No text in it holds a secret.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum StoreError {
    /// The store answered, and has no such object. Other objects may be fine.
    #[error("the cold store failed: object {0} is missing")]
    Missing(String),
    /// The object is there, but not as it was written. Other objects may be fine.
    #[error("the cold store failed: object {0} is damaged")]
    Damaged(String),
    /// The store answered that it will not do this. The object may be fine.
    #[error(
        "the cold store failed: it refuses the request ({0}); check cold_store, the credentials and their \
         permissions"
    )]
    Refused(String),
    /// The store did not answer, or answered with an error that may pass. The object may be fine.
    #[error("the cold store is away: {0}")]
    Away(String),
    /// The store answered, but holds nothing of this cluster, so it may be the wrong place.
    #[error(
        "the cold store failed: {0} holds none of this cluster's objects, so it is not trusted; mount it or \
         correct cold_store on every node, or run `firn claim-store --empty` if it is new or lost for good"
    )]
    Unrecognised(String),
}

impl StoreError {
    /// Whether it shows that the object itself is lost.
    pub fn is_loss(&self) -> bool {
        matches!(self, Self::Missing(_) | Self::Damaged(_))
    }
}
