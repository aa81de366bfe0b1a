//! A server, reached through a driver, as the target of scripts.

use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::Duration;

use firn_types::{CqlType, Field, UserType};
use scylla::client::execution_profile::ExecutionProfile;
use scylla::client::session::Session;
use scylla::client::session_builder::SessionBuilder;
use scylla::deserialize::row::ColumnIterator;
use scylla::errors::{ExecutionError, RequestAttemptError};
use scylla::frame::response::result::{CollectionType, ColumnType};
use scylla::response::PagingState;
use scylla::statement::{Consistency, Statement};

use super::script::{Answer, Target};

pub struct Driver {
    session: Session,
}

impl Driver {
    pub async fn connect(builder: SessionBuilder) -> Self {
        let patience = Duration::from_secs(120);
        let profile = ExecutionProfile::builder().request_timeout(Some(patience)).build();
        let builder = builder
            .default_execution_profile_handle(profile.into_handle())
            .connection_timeout(patience)
            .fetch_schema_metadata(false)
            .refresh_metadata_on_auto_schema_agreement(false)
            .schema_agreement_interval(Duration::from_millis(5));
        Self { session: builder.build().await.unwrap() }
    }
}

impl Target for Driver {
    fn replication_factor(&self) -> usize {
        self.session.get_cluster_state().get_nodes_info().len().min(3)
    }

    async fn run(&mut self, text: &str, page_size: Option<u32>) -> Answer {
        let mut statement = Statement::new(text).with_page_size(page_size.unwrap_or(1) as i32);
        statement.set_consistency(Consistency::Quorum);
        let (mut state, mut rows) = (PagingState::start(), Vec::new());
        loop {
            let page = match page_size {
                None => self
                    .session
                    .query_unpaged(statement.clone(), ())
                    .await
                    .map(|page| (page, ControlFlow::Break(()))),
                Some(_) => {
                    let page = self.session.query_single_page(statement.clone(), (), state).await;
                    page.map(|(page, next)| (page, next.into_paging_control_flow()))
                }
            };
            let (page, next) = match page {
                Ok(page) => page,
                Err(ExecutionError::LastAttemptError(RequestAttemptError::DbError(error, message))) => {
                    return Answer::Error { code: error.code(&Default::default()), message };
                }
                Err(other) => return Answer::Error { code: -1, message: other.to_string() },
            };
            let Ok(page) = page.into_rows_result() else { return Answer::Done };
            for row in page.rows::<ColumnIterator>().unwrap() {
                rows.push(
                    row.unwrap()
                        .map(|column| column.unwrap().slice.map(|slice| slice.as_slice().to_vec()))
                        .collect(),
                );
            }
            let ControlFlow::Continue(next) = next else {
                let columns = page
                    .column_specs()
                    .iter()
                    .map(|spec| (spec.name().to_owned(), convert(spec.typ())))
                    .collect();
                return Answer::Rows { columns, rows };
            };
            state = next;
        }
    }
}

fn convert(kind: &ColumnType) -> CqlType {
    match kind {
        ColumnType::Native(native) => CqlType::scalar(&format!("{native:?}").to_lowercase()).unwrap(),
        ColumnType::Collection { typ: CollectionType::List(element), .. } => CqlType::list(convert(element)),
        ColumnType::Collection { typ: CollectionType::Set(element), .. } => CqlType::set(convert(element)),
        ColumnType::Collection { typ: CollectionType::Map(key, value), .. } => {
            CqlType::map(convert(key), convert(value))
        }
        ColumnType::Tuple(elements) => CqlType::Tuple(elements.iter().map(convert).collect()),
        ColumnType::Vector { typ, dimensions } => {
            CqlType::Vector { element: convert(typ).into(), dimension: usize::from(*dimensions) }
        }
        ColumnType::UserDefinedType { definition, .. } => {
            let fields = definition
                .field_types
                .iter()
                .map(|(name, kind)| Field { name: name.to_string(), cql_type: convert(kind) });
            let (keyspace, name) = (definition.keyspace.to_string(), definition.name.to_string());
            CqlType::User {
                definition: Arc::new(UserType { keyspace, name, fields: fields.collect() }),
                frozen: true,
            }
        }
        other => panic!("no script uses {other:?}"),
    }
}
