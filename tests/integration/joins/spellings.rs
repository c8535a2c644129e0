//! Which index each way of writing a condition gets, with either side broadcast.

use rand::prelude::*;

use crate::conditions::{REWRITTEN, SPELLINGS};
use crate::data::random_table;
use crate::support::{plan, register, session, shown};

#[tokio::test]
async fn every_spelling_gets_its_index() {
    let ctx = session();
    for name in ["a", "b"] {
        register(&ctx, name, &random_table(&mut StdRng::seed_from_u64(1), 20, 20), 20, 1);
    }
    let mut wrong = vec![];
    for (condition, indexes) in SPELLINGS {
        let (of_left, of_right) = indexes.split_once('/').unwrap_or((indexes, indexes));
        for (side, expected) in [("a", of_left), ("b", of_right)] {
            let sql =
                format!("SELECT /*+ BROADCAST({side}) */ a.id, b.id FROM a JOIN b ON {condition}");
            let plan = plan(&ctx, &sql).await;
            if shown(&plan, "index").as_deref() != Some(expected) {
                wrong.push(format!(
                    "{sql}: {:?}, {:?}",
                    shown(&plan, "index"),
                    shown(&plan, "filter")
                ));
            }
        }
    }
    for condition in REWRITTEN {
        let mut indexes = vec![];
        for side in ["a", "b"] {
            let sql =
                format!("SELECT /*+ BROADCAST({side}) */ a.id, b.id FROM a JOIN b ON {condition}");
            indexes.extend(shown(&plan(&ctx, &sql).await, "index"));
        }
        wrong.extend(indexes.iter().all(|index| index == "none").then(|| condition.to_string()));
    }
    assert!(wrong.is_empty(), "{wrong:#?}");
}
