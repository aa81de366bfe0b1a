//! Searches that start from a guess, and so touch less memory than halving would.

use firn_model::{Token, TokenRange};

/// Where `token` lies among `count` that are spread evenly from `first` to `last`.
pub(super) fn guess(token: Token, (first, last): (Token, Token), count: usize) -> usize {
    let width = |end| TokenRange::new(first, end).width() as f64;
    (width(token) / width(last) * count as f64) as usize
}

/// As [`slice::partition_point`], outward from `guess`.
pub(super) fn count_before<T>(items: &[T], guess: usize, is_before: impl Fn(&T) -> bool) -> usize {
    let (mut low, mut step) = (guess.min(items.len()), 1);
    let mut high = low;
    while low > 0 && !is_before(&items[low - 1]) {
        (low, high, step) = (low.saturating_sub(step), low - 1, step * 2);
    }
    while items.get(high).is_some_and(&is_before) {
        (low, high, step) = (high + 1, (high + step).min(items.len()), step * 2);
    }
    low + items[low..high].partition_point(is_before)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_guess_finds_the_place() {
        for length in 0..20 {
            let items = Vec::from_iter(0..length);
            for (place, guess) in (0..=length).flat_map(|place| (0..25).map(move |guess| (place, guess))) {
                assert_eq!(count_before(&items, guess, |item| *item < place), place);
            }
        }
    }
}
