//! The metrics of one output partition, which `EXPLAIN ANALYZE` shows.

use datafusion::physical_plan::metrics::{
    BaselineMetrics, Count, ExecutionPlanMetricsSet, Gauge, MetricBuilder, MetricType, Time,
};

#[derive(Clone)]
pub(crate) struct Metrics {
    pub baseline: BaselineMetrics,
    pub build_time: Time,
    pub index_bytes: Gauge,
    /// The pairs that an index or the nested loop proposed. `matches` counts those that passed.
    pub candidates: Count,
    pub matches: Count,
    pub set: ExecutionPlanMetricsSet,
    pub partition: usize,
}

impl Metrics {
    pub fn new(set: &ExecutionPlanMetricsSet, partition: usize) -> Self {
        let metric = || MetricBuilder::new(set).with_type(MetricType::Summary);
        Self {
            baseline: BaselineMetrics::new(set, partition),
            build_time: metric().subset_time("build_time", partition),
            index_bytes: metric().gauge("index_bytes", partition),
            candidates: metric().counter("candidates", partition),
            matches: metric().counter("matches", partition),
            set: set.clone(),
            partition,
        }
    }

    /// Registers a counter on demand, so that it is shown only for joins that use it.
    pub fn occasional(&self, name: String) -> Count {
        MetricBuilder::new(&self.set).with_type(MetricType::Summary).counter(name, self.partition)
    }
}
