//! Lets tests reach every path of the operator with tables of a few hundred rows.
//!
//! Many paths start only at some size, and a short cut hides the general code behind it. So a test
//! may lower each [`Threshold`] and switch off each [`ShortCut`], and can count what was reached.
//! None of this may change a row. Outside the crate's own tests, all of it compiles to constants.

/// A size at which another path starts.
#[derive(Clone, Copy)]
pub(crate) struct Threshold {
    normal: usize,
    #[cfg_attr(not(test), expect(dead_code))]
    in_tests: usize,
}

impl Threshold {
    pub const fn new(normal: usize, in_tests: usize) -> Self {
        Self { normal, in_tests }
    }

    #[inline(always)]
    pub fn get(self) -> usize {
        #[cfg(test)]
        if Tuning::with(|tuning| tuning.lowers(self)) == Some(true) {
            return self.in_tests;
        }
        self.normal
    }
}

macro_rules! listed_enum {
    ($(#[$about:meta])* $name:ident { $($(#[$each:meta])* $variant:ident,)* }) => {
        $(#[$about])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        pub(crate) enum $name { $($(#[$each])* $variant,)* }

        impl $name {
            #[cfg_attr(not(test), allow(dead_code))]
            pub const ALL: &[Self] = &[$(Self::$variant,)*];
        }
    };
}

listed_enum! {
    /// A faster way to rows that more general code would also give.
    ShortCut {
        // In planning.
        JoinReordering,
        FilterAsCondition,
        TopK,
        Aggregation,
        NoWindow,
        RankOperator,
        FinishOperator,
        DynamicFilter,
        PassedFilter,
        OrderedEnds,
        NearestOrder,
        RangeAggregates,
        FirstMatch,
        Sphere,
        // In building.
        SideBySize,
        AccessBySample,
        PairsIfFew,
        SampledKeys,
        CompactedKeys,
        ListedGroups,
        DeferredIndex,
        ScannedTexts,
        KeysBeforeUnion,
        ArrangedColumns,
        ParallelBuild,
        UniqueKeys,
        DenseKeys,
        DisjointRanges,
        IntervalLayers,
        BloomPrefilter,
        AsOfRanges,
        // In probing.
        LoopOverIndex,
        Hoisting,
        Kernel,
        BoundConstants,
        CompiledPatterns,
        DenseAutomaton,
        FiniteArithmetic,
        NearestValue,
        NearestInterval,
        NearestPoints,
        Simd,
        ScanAfterDeepening,
        GroupsByValue,
        LoneRows,
    }
}

listed_enum! {
    /// A path that only some sizes or values take, and that has no other to stand in for it.
    Branch {
        IndexAfterScan,
        CrowdedSortBucket,
        NestedDirectory,
        FullRankBucket,
        LongStride,
        ParallelHashTable,
        ParallelBoxTree,
        ParallelBounds,
        ParallelNearest,
        ParallelRules,
        ParallelLists,
        LongLiteral,
        RepetitiveText,
        FailedKey,
        RefusedIndex,
        WideRows,
        SparseTable,
        FarGather,
        RangeTree,
        Subgroups,
        DisjointBranches,
        ReductionAfterPairs,
        SideByCost,
        SortedTies,
        OrderByRank,
        FirstOfEquals,
        LoneFirstMatches,
        Deepening,
        SmallerPiece,
        BuildSideTopK,
        FinalAggregate,
        SpillByKey,
        SpillByRange,
        SpillInChunks,
        SplitAgain,
        CarriedTopK,
    }
}

impl ShortCut {
    /// Ask last, when the short cut is known to apply, since this also counts it.
    #[inline(always)]
    pub fn is_taken(self) -> bool {
        #[cfg(test)]
        if let Some(is_taken) = Tuning::with(|tuning| tuning.takes(self)) {
            return is_taken;
        }
        option_env!("BJOIN_SWITCHES").is_none() || *SWITCHED_OFF >> self as u32 & 1 == 0
    }
}

/// A bit for each short cut that the environment names. Only a build that was made with
/// `BJOIN_SWITCHES` set looks at it, for `benches/short_cuts.toml`.
static SWITCHED_OFF: std::sync::LazyLock<u64> = std::sync::LazyLock::new(|| {
    let names = std::env::var("BJOIN_SWITCHED_OFF").unwrap_or_default();
    let is_named = |one: &&ShortCut| names.split(',').any(|name| name == format!("{one:?}"));
    ShortCut::ALL.iter().filter(is_named).fold(0, |bits, &one| bits | 1 << one as u32)
});

impl Branch {
    #[inline(always)]
    pub fn count(self) {
        #[cfg(test)]
        Tuning::with(|tuning| tuning.branches[self as usize].fetch_add(1, Relaxed));
    }

    #[inline(always)]
    pub fn count_if(self, is_reached: bool) {
        if is_reached {
            self.count();
        }
    }
}

/// Wraps a task for another thread, so that it runs under this thread's tuning.
pub(crate) fn inherited<R>(task: impl FnOnce() -> R + Send) -> impl FnOnce() -> R + Send {
    #[cfg(test)]
    let tuning = CURRENT.with_borrow(Clone::clone);
    move || {
        #[cfg(test)]
        CURRENT.set(tuning);
        task()
    }
}

#[cfg(test)]
use std::{
    cell::RefCell,
    hash::{DefaultHasher, Hash, Hasher},
    sync::Arc,
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
};

#[cfg(test)]
thread_local! {
    /// Tests share a process, so each installs its tuning on the threads of its own runtime.
    static CURRENT: RefCell<Option<Arc<Tuning>>> = const { RefCell::new(None) };
}

#[cfg(test)]
pub(crate) struct Tuning {
    seed: u64,
    /// The share of the thresholds that are lowered. The seed picks them.
    lowered: f64,
    switched_off: Vec<ShortCut>,
    /// How often each was taken.
    short_cuts: Vec<AtomicUsize>,
    branches: Vec<AtomicUsize>,
}

#[cfg(test)]
impl Tuning {
    pub fn new(seed: u64, lowered: f64, switched_off: Vec<ShortCut>) -> Arc<Self> {
        let short_cuts = ShortCut::ALL.iter().map(|_| Default::default()).collect();
        let branches = Branch::ALL.iter().map(|_| Default::default()).collect();
        Arc::new(Self { seed, lowered, switched_off, short_cuts, branches })
    }

    pub fn install(self: &Arc<Self>) {
        CURRENT.set(Some(Arc::clone(self)));
    }

    pub fn short_cuts(&self) -> impl Iterator<Item = ShortCut> {
        ShortCut::ALL.iter().copied().filter(|&one| self.short_cuts[one as usize].load(Relaxed) > 0)
    }

    pub fn branches(&self) -> impl Iterator<Item = Branch> {
        Branch::ALL.iter().copied().filter(|&one| self.branches[one as usize].load(Relaxed) > 0)
    }

    fn with<R>(read: impl FnOnce(&Self) -> R) -> Option<R> {
        CURRENT.with_borrow(|tuning| tuning.as_deref().map(read))
    }

    fn lowers(&self, threshold: Threshold) -> bool {
        let mut hasher = DefaultHasher::new();
        (self.seed, threshold.normal, threshold.in_tests).hash(&mut hasher);
        (hasher.finish() as f64) < self.lowered * u64::MAX as f64
    }

    fn takes(&self, short_cut: ShortCut) -> bool {
        let is_on = !self.switched_off.contains(&short_cut);
        self.short_cuts[short_cut as usize].fetch_add(is_on.into(), Relaxed);
        is_on
    }
}
