//! Run-time choice of vector instructions. This is the crate's only `unsafe` code.
#![allow(unsafe_code)]

/// Runs `work` compiled for the widest vector instructions of this processor.
///
/// Only code that is inlined into `work` benefits, so mark the closure and what
/// it calls `#[inline(always)]`. docs/performance.md has the measured gain.
#[inline]
pub(crate) fn vectorised<R>(work: impl FnOnce() -> R) -> R {
    #[cfg(target_arch = "x86_64")]
    {
        #[target_feature(enable = "avx512f,avx512dq,avx512bw,avx512vl")]
        fn with_avx512<R>(work: impl FnOnce() -> R) -> R {
            work()
        }
        #[target_feature(enable = "avx2")]
        fn with_avx2<R>(work: impl FnOnce() -> R) -> R {
            work()
        }
        if is_x86_feature_detected!("avx512f")
            && is_x86_feature_detected!("avx512dq")
            && is_x86_feature_detected!("avx512bw")
            && is_x86_feature_detected!("avx512vl")
        {
            // SAFETY: the processor has every feature that the callee enables.
            return unsafe { with_avx512(work) };
        }
        if is_x86_feature_detected!("avx2") {
            // SAFETY: the processor has the one feature that the callee enables.
            return unsafe { with_avx2(work) };
        }
    }
    work()
}

#[inline]
pub(crate) fn map_in_place(words: &mut [u64], change: impl Fn(u64) -> u64) {
    vectorised(
        #[inline(always)]
        || {
            for word in words {
                *word = change(*word);
            }
        },
    );
}
