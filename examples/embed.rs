//! Embeds the extension in an application: `cargo run --example embed`.

use datafusion::error::Result;
use datafusion::execution::SessionStateBuilder;
use datafusion::prelude::*;
use datafusion_broadcast_join::prelude::*;

#[tokio::main]
async fn main() -> Result<()> {
    let state = SessionStateBuilder::new().with_default_features().with_broadcast_join().build();
    let ctx = SessionContext::new_with_state(state);
    ctx.sql("CREATE TABLE hits AS SELECT value * 37 % 1000 AS ip FROM range(100000)").await?;
    ctx.sql("CREATE TABLE nets AS SELECT value AS lo, value + 99 AS hi FROM range(0, 1000, 250)")
        .await?;

    // Plain SQL is indexed without a hint.
    let per_net =
        "SELECT lo, count(*) FROM hits JOIN nets ON ip BETWEEN lo AND hi GROUP BY lo ORDER BY lo";
    ctx.sql(per_net).await?.show().await?;

    // A hint picks the side. One that cannot be followed is a warning, not an error.
    let hinted = "EXPLAIN SELECT /*+ BROADCAST(nets, hist) */ * FROM hits LEFT JOIN nets ON ip BETWEEN lo AND hi";
    let (plan, warnings) = ctx.sql_with_hint_warnings(hinted).await?;
    warnings.iter().for_each(|warning| eprintln!("warning: {warning}"));
    plan.show().await?;

    // The same from the DataFrame API.
    let (hits, nets) = (ctx.table("hits").await?, ctx.table("nets").await?);
    let inside = col("ip").between(col("lo"), col("hi"));
    let outside = hits.join_on(nets.broadcast()?, JoinType::LeftAnti, [inside])?;
    println!("{} hits are in no net", outside.count().await?);
    Ok(())
}
