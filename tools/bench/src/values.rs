//! Field values that prove which key and field they belong to.
//!
//! A value is a version in eight hexadecimal digits, then random text that follows from the key, the
//! field and that version. So any run can check what any earlier run wrote, with no record of the
//! writes, and the data compresses as badly as YCSB's. A stale value passes the check.

use crate::keys::mix;

const VERSION_DIGITS: usize = 8;

#[derive(Clone, Copy)]
pub(crate) struct Values {
    text_bytes: usize,
}

/// A key, hashed once for all its fields.
#[derive(Clone, Copy)]
pub(crate) struct Owner(u64);

impl Owner {
    pub fn of(key: &str) -> Self {
        Self(key.bytes().fold(0, |hash, byte| hash.wrapping_mul(31).wrapping_add(byte.into())))
    }

    /// Endless text, eight characters from `0` to `o` at a time.
    fn text(self, field: usize, version: u32) -> impl Iterator<Item = [u8; 8]> {
        let seed = mix(self.0 ^ mix((field as u64) << 32 | u64::from(version)));
        let word = move |place| mix(seed.wrapping_add(place)) & u64::from_le_bytes([63; 8]);
        (0..).map(move |place| (word(place) + u64::from_le_bytes([b'0'; 8])).to_le_bytes())
    }
}

impl Values {
    pub fn new(field_bytes: usize) -> Self {
        Self { text_bytes: field_bytes - VERSION_DIGITS }
    }

    pub fn make(self, owner: Owner, field: usize, version: u32) -> String {
        let mut value = Vec::with_capacity(VERSION_DIGITS + self.text_bytes + 8);
        value.extend(
            (0..VERSION_DIGITS).rev().map(|at| b"0123456789abcdef"[(version >> (4 * at) & 15) as usize]),
        );
        owner.text(field, version).take(self.text_bytes.div_ceil(8)).for_each(|word| value.extend(word));
        value.truncate(VERSION_DIGITS + self.text_bytes);
        String::from_utf8(value).expect("it is ASCII")
    }

    pub fn is_genuine(self, owner: Owner, field: usize, value: &str) -> bool {
        let Some((version, text)) = value.split_at_checked(VERSION_DIGITS) else { return false };
        let Ok(version) = u32::from_str_radix(version, 16) else { return false };
        let (mut expected, (words, rest)) = (owner.text(field, version), text.as_bytes().as_chunks::<8>());
        text.len() == self.text_bytes
            && words.iter().all(|word| expected.next() == Some(*word))
            && expected.next().is_some_and(|word| word.starts_with(rest))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_is_genuine_only_whole_and_in_its_own_place() {
        let (values, owner) = (Values::new(100), Owner::of("user1"));
        let value = values.make(owner, 3, 0xabc);
        assert_eq!(value.len(), 100);
        assert!(values.is_genuine(owner, 3, &value));
        assert!(!values.is_genuine(Owner::of("user2"), 3, &value));
        for at in [8, 50, 99] {
            assert!(!values.is_genuine(owner, 3, &format!("{}~{}", &value[..at], &value[at + 1..])));
        }
        assert!(!values.is_genuine(owner, 4, &value));
        assert!(!values.is_genuine(owner, 3, &value[..99]));
        assert!(!values.is_genuine(owner, 3, &value.replacen("abc", "abd", 1)));
    }
}
