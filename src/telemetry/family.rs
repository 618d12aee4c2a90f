//! A family of series that knows its labels, so that those of a name that is gone can be removed.

use std::collections::HashSet;
use std::fmt;
use std::hash::Hash;
use std::sync::Arc;

use parking_lot::{MappedRwLockReadGuard, Mutex};
use prometheus_client::encoding::{EncodeMetric, MetricEncoder};
use prometheus_client::metrics::{MetricType, family};

#[derive(Clone)]
pub struct Family<L, M> {
    series: family::Family<L, M>,
    labels: Arc<Mutex<HashSet<L>>>,
}

impl<L: Clone + Hash + Eq, M: Default> Default for Family<L, M> {
    fn default() -> Self {
        Self::new_with_constructor(M::default)
    }
}

impl<L: Clone + Hash + Eq, M> Family<L, M> {
    pub fn new_with_constructor(make: fn() -> M) -> Self {
        Self { series: family::Family::new_with_constructor(make), labels: Arc::default() }
    }

    pub fn get_or_create(&self, labels: &L) -> MappedRwLockReadGuard<'_, M> {
        self.series.get(labels).unwrap_or_else(|| {
            self.labels.lock().insert(labels.clone());
            self.series.get_or_create(labels)
        })
    }

    pub fn get_or_create_owned(&self, labels: &L) -> M
    where
        M: Clone,
    {
        self.get_or_create(labels).clone()
    }

    pub fn retain(&self, keep: impl Fn(&L) -> bool) {
        let gone: Vec<L> = self.labels.lock().extract_if(|labels| !keep(labels)).collect();
        for labels in gone {
            self.series.remove(&labels);
        }
    }

    pub fn clear(&self) {
        self.retain(|_| false);
    }
}

impl<L, M> fmt::Debug for Family<L, M> {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("Family")
    }
}

impl<L, M> EncodeMetric for Family<L, M>
where
    family::Family<L, M>: EncodeMetric,
{
    fn encode(&self, encoder: MetricEncoder) -> fmt::Result {
        self.series.encode(encoder)
    }

    fn metric_type(&self) -> MetricType {
        self.series.metric_type()
    }

    fn is_empty(&self) -> bool {
        EncodeMetric::is_empty(&self.series)
    }
}
