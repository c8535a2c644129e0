//! SIMD helpers, each with a portable fallback that gives the same result.
//!
//! A portable build may assume only the oldest vector instructions. [`vectorised`] compiles a loop
//! again for AVX2 and AVX-512, and chooses among the versions at run time. The few operations that
//! compilers vectorise badly are written with x86-64 intrinsics.

#[cfg(target_arch = "x86_64")]
use std::arch::x86_64::{
    __m128i, __m256i, _mm_cvtsi128_si32, _mm_min_epu32, _mm_movemask_epi8, _mm_shuffle_epi32,
    _mm256_castsi256_pd, _mm256_castsi256_si128, _mm256_cmpgt_epi64, _mm256_extracti128_si256,
    _mm256_min_epu32, _mm256_movemask_pd, _mm256_or_si256, _mm256_set1_epi32, _mm256_set1_epi64x,
    _mm256_setzero_si256, _mm256_sub_epi32,
};

use datafusion::arrow::buffer::{BooleanBuffer, Buffer};

#[cfg(target_arch = "x86_64")]
use crate::tuning::ShortCut;

/// Runs `work` compiled for the widest vector instructions of this processor.
///
/// Only code that is inlined into `work` benefits, so mark the closure and what
/// it calls `#[inline(always)]`. With AVX2, 250,000 boxes over 50,000 points take 20 ms for 48.
#[inline]
pub(crate) fn vectorised<R>(work: impl FnOnce() -> R) -> R {
    #[cfg(target_arch = "x86_64")]
    {
        #[target_feature(enable = "avx512f,avx512dq,avx512bw,avx512vl,bmi1,bmi2,lzcnt,popcnt")]
        fn with_avx512<R>(work: impl FnOnce() -> R) -> R {
            work()
        }
        #[target_feature(enable = "avx2,bmi1,bmi2,lzcnt,popcnt")]
        fn with_avx2<R>(work: impl FnOnce() -> R) -> R {
            work()
        }
        let counts_bits = ShortCut::Simd.is_taken()
            && is_x86_feature_detected!("bmi1")
            && is_x86_feature_detected!("bmi2")
            && is_x86_feature_detected!("lzcnt")
            && is_x86_feature_detected!("popcnt");
        if counts_bits
            && is_x86_feature_detected!("avx512f")
            && is_x86_feature_detected!("avx512dq")
            && is_x86_feature_detected!("avx512bw")
            && is_x86_feature_detected!("avx512vl")
        {
            // SAFETY: the processor has every feature that the callee enables.
            return unsafe { with_avx512(work) };
        }
        if counts_bits && is_x86_feature_detected!("avx2") {
            // SAFETY: the processor has every feature that the callee enables.
            return unsafe { with_avx2(work) };
        }
    }
    work()
}

#[inline]
pub(crate) fn map_in_place<T: Copy>(words: &mut [T], change: impl Fn(T) -> T) {
    vectorised(
        #[inline(always)]
        || {
            for word in words {
                *word = change(*word);
            }
        },
    );
}

/// Appends `change` of each item to `out`. `Vec::extend` would not be inlined, and so would miss
/// the wider instructions. Without the zeroing, four million points in 100 ranges take 13.5 ms for 14.3.
#[inline]
pub(crate) fn map_onto<T: Copy, U>(items: &[T], out: &mut Vec<U>, change: impl Fn(T) -> U) {
    out.reserve(items.len());
    let free = &mut out.spare_capacity_mut()[..items.len()];
    vectorised(
        #[inline(always)]
        move || {
            for (slot, &item) in free.iter_mut().zip(items) {
                slot.write(change(item));
            }
        },
    );
    // SAFETY: the loop has initialised `items.len()` slots after the last item.
    unsafe { out.set_len(out.len() + items.len()) };
}

/// A mask of the lanes in `0..16` that pass `test`. Compilers make poor code of the plain loop:
/// a million intervals over half a million, by key, take 30 ms for 35.
#[inline(always)]
pub(crate) fn lanes_where(test: impl Fn(usize) -> bool) -> u16 {
    let mut bytes = [0i8; 16];
    for (lane, byte) in bytes.iter_mut().enumerate() {
        *byte = -i8::from(test(lane));
    }
    #[cfg(target_arch = "x86_64")]
    if ShortCut::Simd.is_taken() {
        // SAFETY: any 16 bytes are such a vector, and every x86-64 processor has the instruction.
        return unsafe {
            _mm_movemask_epi8(std::mem::transmute::<[i8; 16], __m128i>(bytes)) as u16
        };
    }
    (0..16).fold(0, |mask, lane| mask | bytes[lane] as u16 & 1 << lane)
}

/// The minimum of `item.wrapping_sub(start)`, which is the distance from `start` to the next item
/// at or above it, if there is one. Compilers do not vectorise the plain loop: the 3 nearest of
/// 50,000 points to 250,000 take 47 ms for 66.
#[inline(always)]
pub(crate) fn least_step(items: &[u32; 16], start: u32) -> u32 {
    #[cfg(target_arch = "x86_64")]
    if ShortCut::Simd.is_taken() && is_x86_feature_detected!("avx2") {
        // SAFETY: the processor has these instructions, and any 16 items are two such vectors.
        return unsafe {
            let [one, other] = std::mem::transmute::<[u32; 16], [__m256i; 2]>(*items);
            let start = _mm256_set1_epi32(start as i32);
            let eight =
                _mm256_min_epu32(_mm256_sub_epi32(one, start), _mm256_sub_epi32(other, start));
            let four =
                _mm_min_epu32(_mm256_castsi256_si128(eight), _mm256_extracti128_si256::<1>(eight));
            let two = _mm_min_epu32(four, _mm_shuffle_epi32::<0b1110>(four));
            _mm_cvtsi128_si32(_mm_min_epu32(two, _mm_shuffle_epi32::<1>(two))) as u32
        };
    }
    items.iter().fold(u32::MAX, |least, item| least.min(item.wrapping_sub(start)))
}

/// A mask of the lanes in which `rows[n][lane] <= limits[n]` for every `n`. With it, 250,000
/// boxes over 50,000 points take 20 ms for 22.
#[inline(always)]
pub(crate) fn lanes_within(rows: &[[i64; 16]], limits: &[i64]) -> u16 {
    #[cfg(target_arch = "x86_64")]
    if ShortCut::Simd.is_taken() && is_x86_feature_detected!("avx2") {
        // SAFETY: the processor has these instructions, and any 16 items are four such vectors.
        return unsafe {
            let mut above = [_mm256_setzero_si256(); 4];
            for (row, &limit) in rows.iter().zip(limits) {
                let row = std::mem::transmute::<[i64; 16], [__m256i; 4]>(*row);
                for (above, four) in above.iter_mut().zip(row) {
                    *above = _mm256_or_si256(
                        *above,
                        _mm256_cmpgt_epi64(four, _mm256_set1_epi64x(limit)),
                    );
                }
            }
            let mut mask = 0;
            for (nth, four) in above.into_iter().enumerate() {
                mask |= _mm256_movemask_pd(_mm256_castsi256_pd(four)) << (4 * nth);
            }
            !mask as u16
        };
    }
    let within = |(row, &limit): (&[i64; 16], &i64)| lanes_where(|lane| row[lane] <= limit);
    rows.iter().zip(limits).map(within).fold(u16::MAX, |all, own| all & own)
}

/// A mask of the lanes in which `starts[lane] <= end` and `start <= ends[lane]`. Compilers take
/// the lanes apart: on an AMD Zen 5, the test of an R-tree's node takes 1.5 ns for 6.7.
#[cfg(feature = "shapes")]
#[inline(always)]
pub(crate) fn lanes_overlapping([starts, ends]: [&[f32; 8]; 2], start: f32, end: f32) -> u8 {
    #[cfg(target_arch = "x86_64")]
    if ShortCut::Simd.is_taken() {
        use std::arch::x86_64::{__m128, _mm_and_ps, _mm_cmple_ps, _mm_movemask_ps, _mm_set1_ps};
        // SAFETY: any 8 floats are two such vectors, and every x86-64 processor has the instructions.
        return unsafe {
            let starts = std::mem::transmute::<[f32; 8], [__m128; 2]>(*starts);
            let ends = std::mem::transmute::<[f32; 8], [__m128; 2]>(*ends);
            let (start, end, mut mask) = (_mm_set1_ps(start), _mm_set1_ps(end), 0);
            for half in 0..2 {
                let both =
                    _mm_and_ps(_mm_cmple_ps(starts[half], end), _mm_cmple_ps(start, ends[half]));
                mask |= _mm_movemask_ps(both) << (4 * half);
            }
            mask as u8
        };
    }
    (0..8).fold(0, |mask, lane| {
        mask | u8::from((starts[lane] <= end) & (start <= ends[lane])) << lane
    })
}

/// Cohen and Sutherland's outcode, with a bit for each side of a box that the point lies beyond.
/// On an AMD Zen 5, a path takes 0.7 ns a vertex for 1.3.
#[cfg(feature = "shapes")]
#[inline(always)]
pub(crate) fn outcode(point: [f64; 2], min: [f64; 2], max: [f64; 2]) -> u32 {
    #[cfg(target_arch = "x86_64")]
    if ShortCut::Simd.is_taken() {
        use std::arch::x86_64::{__m128d, _mm_cmplt_pd, _mm_movemask_pd};
        // SAFETY: any 6 floats are three such vectors, and every x86-64 processor has the instructions.
        return unsafe {
            let [point, min, max] =
                std::mem::transmute::<[[f64; 2]; 3], [__m128d; 3]>([point, min, max]);
            let below = _mm_movemask_pd(_mm_cmplt_pd(point, min));
            (below | _mm_movemask_pd(_mm_cmplt_pd(max, point)) << 2) as u32
        };
    }
    let on =
        |axis: usize| u32::from(point[axis] < min[axis]) | u32::from(max[axis] < point[axis]) << 2;
    on(0) | on(1) << 1
}

/// A bitmap of the items that pass `test`.
#[inline]
pub(crate) fn bits_where<T: Copy>(items: &[T], test: impl Fn(T) -> bool) -> BooleanBuffer {
    let (whole, rest) = items.as_chunks::<16>();
    let mut masks = vec![0u16; whole.len() + 1];
    vectorised(
        #[inline(always)]
        || {
            for (mask, some) in masks.iter_mut().zip(whole) {
                *mask = lanes_where(
                    #[inline(always)]
                    |lane| test(some[lane]),
                )
                .to_le();
            }
        },
    );
    masks[whole.len()] = lanes_where(|lane| rest.get(lane).is_some_and(|&item| test(item))).to_le();
    BooleanBuffer::new(Buffer::from_vec(masks), 0, items.len())
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;
    use crate::tuning::{ShortCut, Tuning};

    #[test]
    fn vector_instructions_and_portable_fallbacks_agree_with_plain_loops() {
        for switched_off in [vec![], vec![ShortCut::Simd]] {
            Tuning::new(0, 0.0, switched_off).install();
            let mut random = StdRng::seed_from_u64(1);
            for len in 0..200 {
                let (items, start): ([u32; 16], u32) = random.random();
                let least = items.iter().map(|item| item.wrapping_sub(start)).min();
                assert_eq!(Some(least_step(&items, start)), least);

                let (rows, limits): ([[i64; 16]; 2], [i64; 2]) = random.random();
                let is_within = |&lane: &usize| (0..2).all(|row| rows[row][lane] <= limits[row]);
                let within: u16 = (0..16).filter(is_within).map(|lane| 1 << lane).sum();
                assert_eq!(lanes_within(&rows, &limits), within);

                #[cfg(feature = "shapes")]
                {
                    let [starts, ends, other] = random.random::<[[u8; 8]; 3]>().map(|own| {
                        own.map(|end| if end < 16 { f32::NAN } else { f32::from(end % 4) })
                    });
                    let meets = |&lane: &usize| starts[lane] <= other[1] && other[0] <= ends[lane];
                    let meeting: u8 = (0..8).filter(meets).map(|lane| 1 << lane).sum();
                    assert_eq!(lanes_overlapping([&starts, &ends], other[0], other[1]), meeting);

                    let [point, min, max] =
                        [starts, ends, other].map(|own| [own[0].into(), own[1].into()]);
                    let beyond: [bool; 4] = [
                        point[0] < min[0],
                        point[1] < min[1],
                        point[0] > max[0],
                        point[1] > max[1],
                    ];
                    let code: u32 = (0..4).map(|side| u32::from(beyond[side]) << side).sum();
                    assert_eq!(outcode(point, min, max), code);
                }

                let words: Vec<u64> = (0..len).map(|_| random.random()).collect();
                let are_odd = BooleanBuffer::from_iter(words.iter().map(|word| word % 2 == 1));
                assert_eq!(bits_where(&words, |word| word % 2 == 1), are_odd);
                let mut halves = vec![7];
                map_onto(&words, &mut halves, |word| word / 2);
                assert!(halves[1..].iter().copied().eq(words.iter().map(|word| word / 2)));
            }
        }
    }
}
