//! Schema, system tables, statement checks and plans.
