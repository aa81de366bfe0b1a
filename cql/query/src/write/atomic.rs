//! Writes to atomic tables, each of which gives some columns of one row their new values.

use firn_model::{Cell, Mutation, Row};
use firn_protocol::{Outcome, QueryResult};

use super::{Kind, Write};
use crate::expression::Context;
use crate::layout::SPELLING;
use crate::schema::ColumnKind;
use crate::{Backend, Processor, Result, require};

impl Write {
    pub(super) fn check_atomic(&self) -> Result<()> {
        let restrictions = &self.restrictions;
        let refusals = [
            (self.ttl.is_some(), "USING TTL: its replicas would not agree on when a value expires"),
            (self.timestamp.is_some(), "USING TIMESTAMP: it orders its writes itself"),
            (
                self.condition.is_some(),
                "IF: it makes single reads and writes linearizable, not a read and a write together",
            ),
            (
                !self.names_rows(),
                "a DELETE of a range or a whole partition: it writes single rows, so name each",
            ),
            (
                restrictions.has_partition_in() || restrictions.has_clustering_in(),
                "IN in a write: it writes single rows, so name each",
            ),
        ];
        for (applies, what) in refusals {
            require!(
                !applies || !self.table.is_atomic(),
                "the atomic table {} does not take {what}",
                self.table
            );
        }
        Ok(())
    }

    /// The request's consistency level and timestamp do not count.
    pub(super) async fn run_atomically(
        &self,
        processor: &Processor<impl Backend>,
        context: &Context<'_>,
    ) -> Result<Outcome> {
        let bound = self.bind(context)?;
        for key in &bound.partitions {
            let mut partition = bound.change(key, context.clock.unique_micros(), None)?;
            let deletion =
                partition.head.deletion.take().or(partition.rows.first().and_then(|(_, row)| row.deletion()));
            if let Some(deletion) = deletion.filter(|_| self.kind == Kind::DeleteRows) {
                // Each column gets a null of its own, just after the row's, which would otherwise absorb it.
                let null =
                    |column| Cell { timestamp: deletion.timestamp + 1, ..Cell::tombstone(column, deletion) };
                let mut nulls: Vec<_> =
                    self.table.columns_of(ColumnKind::Regular).iter().map(|column| null(column.id)).collect();
                let spelling = null(SPELLING).with_path(vec![0; 4].into());
                let is_spelled =
                    self.table.clustering().iter().any(|column| column.cql_type.ordered_form_is_lossy());
                nulls.extend(is_spelled.then_some(spelling));
                let row = Row::new(None, Some(deletion), nulls);
                partition.rows =
                    bound.rows.iter().map(|(clustering, _)| (clustering.clone(), row.clone())).collect();
            }
            processor.limits.check_mutation(&partition)?;
            if !partition.is_empty() {
                processor.backend().write_atomically(Mutation { table: self.table.key, partition }).await?;
            }
        }
        Ok(QueryResult::Void.into())
    }
}
