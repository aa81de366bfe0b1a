//! Weighted sums of byte strings, on the best vector instructions that the processor has.

use reed_solomon_erasure::galois_8::mul_slice_xor;
use rusty_erasure::Matrix;

/// The kernel in use, such as `x86_64/avx2`, or `scalar` without vector instructions.
pub fn kernel_name() -> &'static str {
    rusty_erasure::best_kernels().name
}

/// Adds `input` times `weight` to `output`, as far as both reach. It needs no set-up, so for short
/// strings it is quicker than [`combine`].
pub fn accumulate(weight: u8, input: &[u8], output: &mut [u8]) {
    let length = input.len().min(output.len());
    match weight {
        0 => {}
        1 => output.iter_mut().zip(input).for_each(|(sum, byte)| *sum ^= byte),
        _ => mul_slice_xor(weight, &input[..length], &mut output[..length]),
    }
}

/// One output per row of `weights`: the sum of each input times its weight, with short inputs
/// padded by zeros. There are at most 8 rows, and each has a weight for every input.
pub fn combine(weights: &[Vec<u8>], inputs: &[&[u8]]) -> Vec<Vec<u8>> {
    const MAX_INPUTS: usize = crate::COLUMNS as usize;
    if inputs.len() > MAX_INPUTS {
        let halves = |row: &Vec<u8>| (row[..MAX_INPUTS].to_vec(), row[MAX_INPUTS..].to_vec());
        let (first, rest): (Vec<_>, Vec<_>) = weights.iter().map(halves).unzip();
        let sums =
            combine(&first, &inputs[..MAX_INPUTS]).into_iter().zip(combine(&rest, &inputs[MAX_INPUTS..]));
        return sums.flat_map(|(first, rest)| combine(&[vec![1, 1]], &[&first, &rest])).collect();
    }
    let longest = inputs.iter().map(|input| input.len()).max().unwrap_or(0);
    let mut outputs = vec![vec![0; longest]; weights.len()];
    // The kernel wants equal lengths, so go stretch by stretch, each up to where an input ends.
    let mut start = 0;
    while start < longest && !weights.is_empty() {
        let reaching: Vec<usize> = (0..inputs.len()).filter(|&index| inputs[index].len() > start).collect();
        let end = reaching.iter().map(|&index| inputs[index].len()).min().unwrap_or(longest);

        // It takes a systematic matrix, and reads only the rows below the square at the top.
        let mut matrix = vec![0; reaching.len() * reaching.len()];
        matrix.extend(weights.iter().flat_map(|row| reaching.iter().map(|&index| row[index])));
        let coder = Matrix::from_bytes(reaching.len() + weights.len(), reaching.len(), matrix)
            .and_then(rusty_erasure::coder)
            .expect("the code has at most 256 rows and columns");
        let sources: Vec<_> = reaching.iter().map(|&index| &inputs[index][start..end]).collect();
        let mut targets: Vec<_> = outputs.iter_mut().map(|output| &mut output[start..end]).collect();
        coder.encode(&sources, &mut targets).expect("all stretches have one length");
        start = end;
    }
    outputs
}
