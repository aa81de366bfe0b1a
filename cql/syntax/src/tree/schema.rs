//! `CREATE`, `ALTER` and `DROP` of keyspaces, tables, types and indexes.

use super::{Literal, QualifiedName, Term, TypeName};

#[derive(Clone, Debug, PartialEq)]
pub enum SchemaStatement {
    CreateKeyspace { name: String, if_not_exists: bool, properties: Vec<Property> },
    AlterKeyspace { name: String, if_exists: bool, properties: Vec<Property> },
    DropKeyspace { name: String, if_exists: bool },
    CreateTable(CreateTable),
    AlterTable { name: QualifiedName, if_exists: bool, change: TableChange },
    DropTable { name: QualifiedName, if_exists: bool },
    CreateType { name: QualifiedName, if_not_exists: bool, fields: Vec<(String, TypeName)> },
    AlterType { name: QualifiedName, if_exists: bool, change: TypeChange },
    DropType { name: QualifiedName, if_exists: bool },
    CreateIndex(CreateIndex),
    DropIndex { name: QualifiedName, if_exists: bool },
}

/// `name = value` after `WITH`. The parser refuses a name that is given twice.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Property {
    pub name: String,
    pub value: PropertyValue,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum PropertyValue {
    /// A constant. A bare keyword is given as a string.
    Literal(Literal),
    /// Keys and values as text, whatever kind of constant each was, in the order written.
    Map(Vec<(String, String)>),
}

#[derive(Clone, Debug, PartialEq)]
pub struct CreateTable {
    pub name: QualifiedName,
    pub if_not_exists: bool,
    pub columns: Vec<ColumnDefinition>,
    /// Every `PRIMARY KEY`, written after a column or by itself. A valid table has exactly one.
    pub primary_keys: Vec<PrimaryKey>,
    /// `CLUSTERING ORDER BY`: each column, and whether it is descending.
    pub clustering_order: Vec<(String, bool)>,
    pub compact_storage: bool,
    pub properties: Vec<Property>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct ColumnDefinition {
    pub name: String,
    pub type_name: TypeName,
    pub is_static: bool,
    pub mask: Option<Mask>,
}

/// `MASKED WITH function(arguments)`. `MASKED WITH DEFAULT` is the function `mask_default`.
#[derive(Clone, Debug, PartialEq)]
pub struct Mask {
    pub function: QualifiedName,
    pub arguments: Vec<Term>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PrimaryKey {
    pub partition: Vec<String>,
    pub clustering: Vec<String>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum TableChange {
    Add {
        if_not_exists: bool,
        columns: Vec<ColumnDefinition>,
    },
    Drop {
        if_exists: bool,
        columns: Vec<String>,
        timestamp: Option<i64>,
    },
    /// Each pair is the old name and the new one.
    Rename {
        if_exists: bool,
        columns: Vec<(String, String)>,
    },
    /// `ALTER column TYPE type`
    Retype {
        column: String,
        type_name: TypeName,
    },
    /// `ALTER column MASKED WITH ...`, or with no mask `ALTER column DROP MASKED`.
    Mask {
        if_exists: bool,
        column: String,
        mask: Option<Mask>,
    },
    DropCompactStorage,
    With(Vec<Property>),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum TypeChange {
    Add {
        if_not_exists: bool,
        field: String,
        type_name: TypeName,
    },
    /// Each pair is the old name and the new one.
    Rename {
        if_exists: bool,
        fields: Vec<(String, String)>,
    },
    /// `ALTER field TYPE type`
    Retype {
        field: String,
        type_name: TypeName,
    },
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CreateIndex {
    pub name: Option<QualifiedName>,
    pub if_not_exists: bool,
    /// `CREATE CUSTOM INDEX`
    pub custom: bool,
    pub table: QualifiedName,
    pub targets: Vec<IndexTarget>,
    /// `USING 'class'`
    pub class: Option<String>,
    pub properties: Vec<Property>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct IndexTarget {
    pub column: String,
    pub kind: IndexTargetKind,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum IndexTargetKind {
    /// The column's bare name.
    Simple,
    Values,
    Keys,
    Entries,
    Full,
}
