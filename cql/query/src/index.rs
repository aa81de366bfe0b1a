//! The terms that an index files rows under. Storage keeps them, so they are a disk format.
//!
//! A term is the ordered form of a value (for a map's entry, of its key and then its value), cut off
//! at [`MAX_TERM_BYTES`]. A probe yields candidates, and the query's filters have the last word, so a
//! term that was cut off or has gone stale costs only time.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::sync::Arc;

use firn_model::{Cell, Entry, Indexer, Key, KeyspaceDescriptor, Place, TableId, Value};
use firn_types::{CqlType, Order};
use unicode_normalization::UnicodeNormalization;
use unicode_normalization::char::is_combining_mark;

use crate::schema::{Column, ColumnKind, Index, IndexTarget, Keyspace, Table};
use crate::{Result, layout};

const MAX_TERM_BYTES: usize = 256;

/// The indexes of a keyspace's tables, for storage to maintain.
pub fn indexers(keyspace: &KeyspaceDescriptor) -> BTreeMap<TableId, Vec<Arc<dyn Indexer>>> {
    // A definition that cannot be read is reported by every statement, so none can use an index.
    let Ok(keyspace) = Keyspace::from_descriptor(Arc::new(keyspace.clone())) else { return BTreeMap::new() };
    let of_table = |table: &Arc<Table>| {
        let indexed = table
            .columns
            .iter()
            .flat_map(|column| table.indexes_on(column).map(move |index| (column, index)));
        (
            table.key.id,
            indexed.map(|(column, index)| Arc::new(Terms::new(table, column, index)) as _).collect(),
        )
    };
    keyspace.tables.values().map(of_table).collect()
}

/// Computes one index's terms.
#[derive(Debug)]
pub(crate) struct Terms {
    pub id: u32,
    table: Arc<Table>,
    column: Column,
    target: IndexTarget,
    /// What is done to text before it is filed or looked for.
    lower_case: bool,
    normalize: bool,
    ascii: bool,
}

pub(crate) fn cut(term: &[u8]) -> &[u8] {
    &term[..term.len().min(MAX_TERM_BYTES)]
}

impl Terms {
    pub fn new(table: &Arc<Table>, column: &Column, index: &Index) -> Self {
        let is = |option: &str, word: &str| {
            index.options.get(option).is_some_and(|value| value.eq_ignore_ascii_case(word))
        };
        Self {
            id: index.id,
            table: table.clone(),
            column: column.clone(),
            target: index.target,
            lower_case: is("case_sensitive", "false"),
            normalize: is("normalize", "true"),
            ascii: is("ascii", "true"),
        }
    }

    /// Whether values that differ can have the same term.
    pub fn folds_text(&self) -> bool {
        self.lower_case || self.normalize || self.ascii
    }

    /// The uncut term for a value of the index's target; for an entry, `key` is the entry's.
    pub fn term(&self, key: Option<&[u8]>, value: &[u8]) -> Result<Vec<u8>> {
        let (whole, mut term) = (&self.column.cql_type, Vec::new());
        let cql_type = match (self.target, whole) {
            (IndexTarget::Keys, CqlType::Map { key, .. }) => key,
            (IndexTarget::Entries, CqlType::Map { key: key_type, value, .. }) => {
                key_type.encode_ordered(key.unwrap_or_default(), Order::Ascending, &mut term)?;
                value
            }
            (
                IndexTarget::Values,
                CqlType::List { element, .. }
                | CqlType::Set { element, .. }
                | CqlType::Map { value: element, .. },
            ) => element,
            _ => whole,
        };
        cql_type.encode_ordered(&self.fold(value), Order::Ascending, &mut term)?;
        Ok(term)
    }

    /// The uncut term for a live cell of the column.
    pub fn cell_term(&self, cell: &Cell) -> Result<Vec<u8>> {
        match (self.target, &self.column.cql_type) {
            (IndexTarget::Values, CqlType::Set { element: key, .. })
            | (IndexTarget::Keys, CqlType::Map { key, .. }) => self.term(None, &layout::entry(key, cell)?.0),
            (IndexTarget::Values | IndexTarget::Entries, CqlType::Map { key, .. }) => {
                let (key, value) = layout::entry(key, cell)?;
                self.term(Some(&key), &value)
            }
            _ => self.term(None, layout::bytes(cell)),
        }
    }

    fn key_term(&self, key: &Key) -> Result<Option<Vec<u8>>> {
        let value = match (self.column.kind, &key.place) {
            (ColumnKind::PartitionKey, _) => {
                layout::key_component(&key.partition.bytes, self.column.position)?
            }
            (ColumnKind::Clustering, Place::Row(row)) => {
                layout::clustering_values(self.table.clustering(), row)?.swap_remove(self.column.position)
            }
            _ => return Ok(None),
        };
        self.term(None, &value).map(Some)
    }

    /// Only an index on text has these options.
    fn fold<'a>(&self, value: &'a [u8]) -> Cow<'a, [u8]> {
        if !self.folds_text() {
            return value.into();
        }
        let mut text = String::from_utf8_lossy(value).into_owned();
        if self.lower_case {
            text = text.to_lowercase();
        }
        if self.normalize {
            text = text.nfc().collect();
        }
        if self.ascii {
            text = text.chars().map(to_ascii).collect();
        }
        text.into_bytes().into()
    }
}

/// The ASCII letters that a Latin letter is made of. Anything else stays.
fn to_ascii(character: char) -> String {
    const UNSPLIT: [(char, &str); 15] = [
        ('ß', "ss"),
        ('æ', "ae"),
        ('Æ', "AE"),
        ('œ', "oe"),
        ('Œ', "OE"),
        ('ø', "o"),
        ('Ø', "O"),
        ('đ', "d"),
        ('Đ', "D"),
        ('ð', "d"),
        ('ł', "l"),
        ('Ł', "L"),
        ('þ', "th"),
        ('Þ', "TH"),
        ('ı', "i"),
    ];
    let base: String = character.nfkd().filter(|part| !is_combining_mark(*part)).collect();
    match UNSPLIT.iter().find(|pair| pair.0 == character) {
        Some(pair) => pair.1.into(),
        None if base.is_ascii() && !base.is_empty() => base,
        None => character.into(),
    }
}

impl Indexer for Terms {
    fn id(&self) -> u32 {
        self.id
    }

    /// Bytes that are not of the column's type match no query, and so need no term.
    fn terms(&self, key: &Key, entry: &Entry, term: &mut dyn FnMut(&[u8])) {
        let row = match entry {
            Entry::Head(head) => &head.static_row,
            Entry::Row(row) => row,
        };
        let cells = row.column(self.column.id).iter().filter(|cell| matches!(cell.value, Value::Live { .. }));
        let from_cells = cells.filter_map(|cell| self.cell_term(cell).ok());
        from_cells.chain(self.key_term(key).ok().flatten()).for_each(|found| term(cut(&found)));
    }
}
