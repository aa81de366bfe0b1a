//! A page of rows, kept in its wire form from the moment it is built.

use std::sync::{Arc, OnceLock};

use bytes::{BufMut, Bytes};
use firn_types::CqlType;
use uuid::Uuid;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ColumnSpec {
    pub keyspace: String,
    pub table: String,
    pub name: String,
    pub cql_type: CqlType,
}

/// The columns of a result, or the markers of a statement. Build them once for each statement.
#[derive(Debug, Default)]
pub struct Columns {
    specs: Vec<ColumnSpec>,
    id: OnceLock<[u8; 16]>,
    /// The wire form in each protocol version, made when it is first sent.
    pub(crate) encoded: [OnceLock<Vec<u8>>; 3],
}

impl Columns {
    pub fn new(specs: Vec<ColumnSpec>) -> Arc<Self> {
        Arc::new(Self { specs, ..Self::default() })
    }

    pub fn specs(&self) -> &[ColumnSpec] {
        &self.specs
    }

    /// A digest of the names and types, by which a version 5 client learns that they have changed.
    pub fn id(&self) -> &[u8; 16] {
        self.id.get_or_init(|| {
            let describe = |spec: &ColumnSpec| format!("{:?} {};", spec.name, spec.cql_type.class_name());
            let text: String = self.specs.iter().map(describe).collect();
            Uuid::new_v3(&Uuid::nil(), text.as_bytes()).into_bytes()
        })
    }
}

#[derive(Clone, Debug)]
pub struct Rows {
    pub columns: Arc<Columns>,
    /// Where the next page starts, if there may be one.
    pub paging_state: Option<Bytes>,
    /// Set when `PREPARE` could not announce these columns, as for a conditional write. They are then
    /// sent even to a client that asked to skip them.
    pub columns_vary: bool,
    value_count: usize,
    encoded: Vec<u8>,
}

impl Rows {
    pub fn new(columns: Arc<Columns>) -> Self {
        Self::with_capacity(columns, 0)
    }

    /// With room for `bytes` of values; each takes four more than its length.
    pub fn with_capacity(columns: Arc<Columns>, bytes: usize) -> Self {
        let encoded = Vec::with_capacity(bytes);
        Self { columns, paging_state: None, columns_vary: false, value_count: 0, encoded }
    }

    /// Makes room for `bytes` more of values.
    pub fn reserve(&mut self, bytes: usize) {
        self.encoded.reserve(bytes);
    }

    /// Appends the next column's value, or null. A row ends after its last column.
    #[inline]
    pub fn push(&mut self, value: Option<&[u8]>) {
        self.value_count += 1;
        match value {
            Some(value) => {
                self.encoded.put_u32(value.len() as u32);
                self.encoded.extend_from_slice(value);
            }
            None => self.encoded.put_i32(-1),
        }
    }

    /// The number of whole rows.
    pub fn len(&self) -> usize {
        self.value_count.checked_div(self.columns.specs.len()).unwrap_or(0)
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The values as they go on the wire.
    pub fn encoded(&self) -> &[u8] {
        &self.encoded
    }

    /// Each row's values.
    pub fn iter(&self) -> impl Iterator<Item = Vec<Option<&[u8]>>> {
        let mut rest = self.encoded.as_slice();
        let mut next_value = move || {
            let (length, after) = rest.split_first_chunk()?;
            rest = after;
            rest.split_off(..usize::try_from(i32::from_be_bytes(*length)).ok()?)
        };
        (0..self.len()).map(move |_| self.columns.specs.iter().map(|_| next_value()).collect())
    }
}
