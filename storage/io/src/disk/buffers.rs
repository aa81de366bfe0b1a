//! Read buffers that are used again. The last one back is the next one out, so it is still in the processor's
//! cache, and needs no clearing.

use std::sync::Arc;

use parking_lot::Mutex;

const KEPT_BUFFERS: usize = 8;
const MAX_KEPT_BYTES: usize = 256 << 10;
/// Lengths are rounded up to this, so that reads of similar lengths share buffers.
const STEP_BYTES: usize = 2 << 10;

#[derive(Default)]
pub(super) struct Buffers(Mutex<Vec<Vec<u8>>>);

/// It goes back when it is dropped.
pub(super) struct Buffer {
    home: Arc<Buffers>,
    bytes: Vec<u8>,
    length: usize,
}

impl Buffers {
    /// Its contents are those of some earlier read.
    pub fn take(self: &Arc<Self>, length: usize) -> Buffer {
        let size = length.next_multiple_of(STEP_BYTES);
        let kept = {
            let mut kept = self.0.lock();
            kept.iter()
                .rposition(|bytes| (size..2 * size).contains(&bytes.len()))
                .map(|index| kept.remove(index))
        };
        Buffer { home: self.clone(), bytes: kept.unwrap_or_else(|| vec![0; size]), length }
    }
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        &self.bytes[..self.length]
    }
}

impl AsMut<[u8]> for Buffer {
    fn as_mut(&mut self) -> &mut [u8] {
        &mut self.bytes[..self.length]
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        if self.bytes.len() <= MAX_KEPT_BYTES {
            let mut kept = self.home.0.lock();
            if kept.len() == KEPT_BUFFERS {
                kept.remove(0);
            }
            kept.push(std::mem::take(&mut self.bytes));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_few_buffers_are_kept_for_reads_of_about_their_length() {
        let buffers = Arc::<Buffers>::default();
        buffers.take(16_000).as_mut().fill(7);
        assert_eq!(buffers.take(15_000).as_ref(), [7; 15_000]);
        assert_eq!(buffers.take(100).as_ref(), [0; 100]);
        assert_eq!(buffers.take(17_000).as_ref(), [0; 17_000]);

        drop(Vec::from_iter((0..100).map(|_| buffers.take(MAX_KEPT_BYTES))));
        drop(buffers.take(MAX_KEPT_BYTES + 1));
        assert_eq!(Vec::from_iter(buffers.0.lock().iter().map(Vec::len)), [MAX_KEPT_BYTES; KEPT_BUFFERS]);
    }
}
