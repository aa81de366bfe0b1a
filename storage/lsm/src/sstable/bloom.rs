//! A Bloom filter over partitions. It hashes no key: the token is a good hash already.
//!
//! The high bits of one SSTable's tokens are all alike, so a token is multiplied by a constant first.
//! The probes then step evenly from there. `probed_bits` is part of the disk format.

use bytes::Bytes;
use firn_model::Token;

const GOLDEN_RATIO: u64 = 0x9e37_79b9_7f4a_7c15;
const MAX_PROBES: f64 = 20.0;

pub(super) struct Bloom {
    /// With no probes it lets every partition through.
    pub probes: u8,
    pub bits: Bytes,
}

impl Bloom {
    pub fn build(tokens: &[Token], false_positive_chance: f64) -> Self {
        let probes = (-false_positive_chance.log2()).clamp(0.0, MAX_PROBES);
        let length = (tokens.len() as f64 * probes * std::f64::consts::LOG2_E / 8.0).ceil() as usize;
        let (probes, mut bits) =
            (if length == 0 { 0 } else { probes.round().max(1.0) as u8 }, vec![0; length]);
        for bit in tokens.iter().flat_map(|token| probed_bits(*token, probes, length)) {
            bits[bit / 8] |= 1 << (bit % 8);
        }
        Self { probes, bits: bits.into() }
    }

    pub fn may_contain(&self, token: Token) -> bool {
        let is_set = |bit: usize| self.bits.get(bit / 8).is_none_or(|byte| byte >> (bit % 8) & 1 == 1);
        probed_bits(token, self.probes, self.bits.len()).all(is_set)
    }
}

fn probed_bits(token: Token, probes: u8, length: usize) -> impl Iterator<Item = usize> {
    let first = (token.0 as u64).wrapping_mul(GOLDEN_RATIO);
    let step = first.rotate_left(32).wrapping_mul(GOLDEN_RATIO);
    let hashes = (0..u64::from(probes)).map(move |probe| first.wrapping_add(probe.wrapping_mul(step)));
    hashes.map(move |hash| ((u128::from(hash) * (length as u128 * 8)) >> 64) as usize)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_keeps_its_false_positive_chance_within_a_narrow_token_range() {
        let token = |key: u32| Token(Token::of(&key.to_be_bytes()).0 >> 12);
        let members: Vec<_> = (0..5_000).map(token).collect();
        for chance in [0.1, 0.01] {
            let bloom = Bloom::build(&members, chance);
            assert!(members.iter().all(|member| bloom.may_contain(*member)));
            let passed = (5_000..55_000).filter(|key| bloom.may_contain(token(*key))).count();
            assert!((passed as f64) < 50_000.0 * chance * 1.3, "{passed} strangers passed at {chance}");
        }
        assert!(Bloom::build(&members, 1.0).may_contain(token(1 << 30)));
    }
}
