//! Keys, cells, tombstones, the merge rule and the catalog's records.
