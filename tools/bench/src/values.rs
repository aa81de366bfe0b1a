//! Field values that prove which key and field they belong to.
//!
//! A value is a version in eight hexadecimal digits, then a slice of a fixed random text, placed by
//! the key, the field and that version. So any run can check what any earlier run wrote, with no
//! record of the writes, and the data compresses as badly as YCSB's. A stale value passes the check.

use crate::keys::mix;

const VERSION_DIGITS: usize = 8;
const OFFSETS: usize = 1 << 22;

pub(crate) struct Values {
    text: String,
    slice_bytes: usize,
}

impl Values {
    pub fn new(field_bytes: usize) -> Self {
        let words = (0..).flat_map(|position| mix(position).to_le_bytes());
        let text = words.take(OFFSETS + field_bytes).map(|byte| char::from(b' ' + byte % 95)).collect();
        Self { text, slice_bytes: field_bytes - VERSION_DIGITS }
    }

    fn slice(&self, key: &str, field: usize, version: u32) -> &str {
        let hash = key.bytes().fold(0_u64, |hash, byte| hash.wrapping_mul(31).wrapping_add(byte.into()));
        let offset = mix(hash ^ mix((field as u64) << 32 | u64::from(version))) % OFFSETS as u64;
        &self.text[offset as usize..][..self.slice_bytes]
    }

    pub fn make(&self, key: &str, field: usize, version: u32) -> String {
        let mut value = String::with_capacity(VERSION_DIGITS + self.slice_bytes);
        let digit = |place| char::from(b"0123456789abcdef"[(version >> (4 * place) & 15) as usize]);
        value.extend((0..VERSION_DIGITS).rev().map(digit));
        value + self.slice(key, field, version)
    }

    pub fn is_genuine(&self, key: &str, field: usize, value: &str) -> bool {
        value.split_at_checked(VERSION_DIGITS).is_some_and(|(version, slice)| {
            u32::from_str_radix(version, 16).is_ok_and(|version| slice == self.slice(key, field, version))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_is_genuine_only_whole_and_in_its_own_place() {
        let values = Values::new(100);
        let value = values.make("user1", 3, 0xabc);
        assert_eq!(value.len(), 100);
        assert!(values.is_genuine("user1", 3, &value));
        assert!(!values.is_genuine("user2", 3, &value));
        assert!(!values.is_genuine("user1", 4, &value));
        assert!(!values.is_genuine("user1", 3, &value[..99]));
        assert!(!values.is_genuine("user1", 3, &value.replacen("abc", "abd", 1)));
    }
}
