//! Rows as registers: lining up the replicas' pages, and the mutations that carry elements and floors.

use bytes::Bytes;
use firn_coordinator::parts::Route;
use firn_model::{
    Cell, ColumnId, Key, Mutation, NodeId, Page, Partition, PartitionKey, Place, Read, Register, Row,
    TableKey, Tag,
};
use smallvec::{SmallVec, smallvec};

use crate::choose::{Held, Set};
use crate::code::Code;

/// The register that says whether a row exists though all its columns be null. Its value is empty.
pub const EXISTENCE: ColumnId = ColumnId(u32::MAX - 1);

/// One write of one register.
#[derive(Clone)]
pub struct Version {
    pub column: ColumnId,
    pub path: Option<Bytes>,
    pub tag: Tag,
    /// `None` is null.
    pub value: Option<Bytes>,
}

impl Version {
    /// The cell that gives the replica in `slot` its element.
    pub fn put(&self, code: &Code, slot: u8) -> Cell {
        self.cell(Register {
            elements: smallvec![code.encode(self.value.as_ref(), self.tag, slot)],
            ..Register::default()
        })
    }

    /// The cell that raises a replica's floor to it.
    pub fn commit(&self, retired_at_seconds: Option<i64>) -> Cell {
        self.cell(Register { floor: self.tag, retired_at_seconds, ..Register::default() })
    }

    fn cell(&self, register: Register) -> Cell {
        Cell { path: self.path.clone(), ..Cell::atomic(self.column, register) }
    }
}

#[derive(Clone, Copy)]
pub struct RowName<'a> {
    pub key: &'a PartitionKey,
    pub clustering: &'a Bytes,
}

impl RowName<'_> {
    /// A replica applies it whole, so the columns of one write stay together.
    pub fn mutation(self, table: TableKey, cells: impl IntoIterator<Item = Cell>) -> Bytes {
        let rows = vec![(self.clustering.clone(), Row::new(None, None, cells.into_iter().collect()))];
        Mutation { table, partition: Partition { rows, ..Partition::new(self.key.clone()) } }.encode()
    }

    fn key(self) -> Key {
        self.key.at(Place::Row(self.clustering.clone()))
    }
}

/// The sets of replicas that each must have a quorum, among those that answered.
pub fn sets(route: &Route, pages: &[(NodeId, Page)]) -> SmallVec<[Set; 2]> {
    let sets = [route.placement.replicas()].into_iter().chain(route.placement.next());
    sets.map(|nodes| pages.iter().map(|(node, _)| nodes.contains(node)).collect()).collect()
}

/// Where the shortest page stops. Past that, the pages cannot be compared.
pub fn end_of(read: &Read, pages: &[(NodeId, Page)]) -> Option<Key> {
    let ends = pages.iter().filter_map(|(_, page)| page.resume_after.as_ref());
    ends.min_by(|left, right| read.compare(left, right)).cloned()
}

/// Each replica's cells of one row.
pub type Cells<'a> = SmallVec<[&'a [Cell]; 8]>;

/// Every row that any page has up to their end, in the read's order.
pub fn rows<'a>(
    read: &'a Read,
    pages: &'a [(NodeId, Page)],
) -> impl Iterator<Item = (RowName<'a>, Cells<'a>)> {
    let rows_of = |(_, page): &'a (NodeId, Page)| {
        let rows = page
            .partitions
            .iter()
            .flat_map(|partition| partition.rows.iter().map(move |row| (&partition.key, row)));
        rows.map(|(key, (clustering, row))| (RowName { key, clustering }, row.cells())).peekable()
    };
    let (mut cursors, end) = (Vec::from_iter(pages.iter().map(rows_of)), end_of(read, pages));
    let order = |left: &RowName, right: &RowName| {
        let within = left.clustering.cmp(right.clustering);
        left.key.cmp(right.key).then(if read.reversed { within.reverse() } else { within })
    };
    std::iter::from_fn(move || {
        let name = cursors.iter_mut().filter_map(|cursor| Some(cursor.peek()?.0)).min_by(order)?;
        if end.as_ref().is_some_and(|end| read.compare(&name.key(), end).is_gt()) {
            return None;
        }
        let taken = cursors.iter_mut().map(|cursor| cursor.next_if(|(other, _)| order(other, &name).is_eq()));
        Some((name, taken.map(|row| row.map_or(&[][..], |(_, cells)| cells)).collect()))
    })
}

/// Calls `visit` for each register of a row, with one of its cells for its name, and then with each replica's.
pub fn each_register<'a, E>(
    mut cells: Cells<'a>,
    mut visit: impl FnMut(&'a Cell, &[Option<&'a Cell>]) -> Result<(), E>,
) -> Result<(), E> {
    let name = |cell: &'a Cell| (cell.column, cell.path.as_ref());
    let mut taken = SmallVec::<[_; 8]>::from_elem(None, cells.len());
    while let Some(first) = cells.iter().filter_map(|cells| cells.first()).min_by_key(|cell| name(cell)) {
        for (taken, cells) in taken.iter_mut().zip(&mut cells) {
            let is_same = cells.first().is_some_and(|cell| name(cell) == name(first));
            *taken = if is_same { cells.split_off_first() } else { None };
        }
        visit(first, &taken)?;
    }
    Ok(())
}

/// Calls `visit` with the registers that these cells hold.
pub fn with_registers<T>(cells: &[Option<&Cell>], visit: impl FnOnce(&Held) -> T) -> T {
    let registers = Vec::from_iter(cells.iter().map(|cell| cell.and_then(Cell::register)));
    visit(&Vec::from_iter(registers.iter().map(Option::as_deref)))
}
