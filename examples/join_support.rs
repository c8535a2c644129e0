//! Indexes joins on two functions of an application: one by what it implies, and one with an index
//! of its own.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::arrow::array::{AsArray, BooleanArray};
use datafusion::arrow::datatypes::DataType;
use datafusion::common::Result;
use datafusion::logical_expr::{ColumnarValue, Operator, ScalarUDF, Volatility};
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_expr::expressions::binary;
use datafusion::prelude::{SessionContext, create_udf};
use datafusion_broadcast_join::check_join_support;
use datafusion_broadcast_join::prelude::*;
use datafusion_broadcast_join::support::*;

/// A SQL function that tests two strings.
fn test(name: &str, holds: fn(&str, &str) -> bool) -> Arc<ScalarUDF> {
    let compute = move |values: &[ColumnarValue]| {
        let arrays = ColumnarValue::values_to_arrays(values)?;
        let pairs = arrays[0].as_string_view().iter().zip(arrays[1].as_string_view());
        let results = BooleanArray::from_iter(pairs.map(|(one, other)| Some(holds(one?, other?))));
        Ok(ColumnarValue::Array(Arc::new(results)))
    };
    let (texts, compute) = (vec![DataType::Utf8View; 2], Arc::new(compute));
    Arc::new(create_udf(name, texts, DataType::Boolean, Volatility::Immutable, compute))
}

/// `a.b.org` gives itself, `b.org` and `org`.
fn domains(host: &str) -> impl Iterator<Item = &str> {
    std::iter::successors(Some(host), |rest| Some(rest.split_once('.')?.1))
}

#[derive(Debug)]
struct Paths {
    in_folder: Arc<ScalarUDF>,
    in_domain: Arc<ScalarUDF>,
}

impl JoinSupport for Paths {
    fn name(&self) -> &str {
        "paths"
    }

    fn functions(&self) -> Vec<Arc<ScalarUDF>> {
        vec![self.in_folder.clone(), self.in_domain.clone()]
    }

    /// A path sorts after its folder, which the operator can index already.
    fn implied(&self, term: &PhysicalExprRef, sides: &Sides) -> Result<Vec<PhysicalExprRef>> {
        let Some([path, folder]) = arguments(term, &self.in_folder) else { return Ok(vec![]) };
        Ok(vec![binary(path.clone(), Operator::Gt, folder.clone(), sides.schema())?])
    }

    /// The index holds domains. Without one for hosts, the planner prefers to build on the domains.
    fn index(&self, request: Request, sides: &Sides) -> Result<Option<IndexPlan>> {
        let Request::Term(term) = request else { return Ok(None) };
        let Some([host, domain]) = arguments(term, &self.in_domain) else { return Ok(None) };
        let Some((_, _, Side::Probe)) = sides.opposed(host, domain) else { return Ok(None) };
        let plan = IndexPlan::new(vec![domain.clone()], vec![host.clone()], DomainsBuilder);
        Ok(Some(plan.exact(true)))
    }
}

#[derive(Debug)]
struct DomainsBuilder;

impl IndexBuilder for DomainsBuilder {
    fn peak_bytes(&self, size: &BuildSize) -> usize {
        150 * size.rows + size.value_bytes
    }

    fn build(&self, rows: &BuildRows) -> Result<Option<Box<dyn Index>>> {
        let mut index = HashMap::<String, Vec<usize>>::new();
        for (row, domain) in rows.keys()[0].as_string_view().iter().flatten().enumerate() {
            index.entry(domain.into()).or_default().push(row);
        }
        Ok(Some(Box::new(Domains(index))))
    }
}

/// The rows that have each domain.
struct Domains(HashMap<String, Vec<usize>>);

impl Index for Domains {
    fn bytes(&self) -> usize {
        self.0.iter().map(|(domain, rows)| 64 + domain.len() + 8 * rows.capacity()).sum()
    }

    fn search(&self, rows: ProbeRows) -> Result<Box<dyn Cursor + '_>> {
        let hosts = rows.keys()[0].as_string_view().clone();
        Ok(rows.for_each(move |row, _, out| {
            let found = domains(hosts.value(row)).filter_map(|domain| self.0.get(domain));
            found.flatten().for_each(|&found| out.push(row, found));
            Ok(())
        }))
    }
}

#[tokio::main]
pub async fn main() -> Result<()> {
    let support = Arc::new(Paths {
        in_folder: test("in_folder", |path, folder| {
            path.strip_prefix(folder).is_some_and(|rest| rest.starts_with('/'))
        }),
        in_domain: test("in_domain", |host, domain| domains(host).any(|own| own == domain)),
    });
    let ctx = SessionContext::new();
    ctx.register_join_support(support.clone());
    ctx.sql(
        "CREATE TABLE hits AS SELECT 'www.site' || (value % 500) || '.org' AS host, \
         '/dir' || (value % 90) || '/page' AS path FROM range(1000)",
    )
    .await?;
    ctx.sql(
        "CREATE TABLE rules AS SELECT 'site' || value || '.org' AS domain, \
         '/dir' || value AS folder FROM range(50)",
    )
    .await?;
    for condition in ["in_domain(host, domain)", "in_folder(path, folder)"] {
        let sql = format!("SELECT * FROM hits JOIN rules ON {condition}");
        check_join_support(&ctx, support.clone(), &sql).await?;
        println!("{} rows match {condition}", ctx.sql(&sql).await?.count().await?);
    }
    Ok(())
}
