//! Replaces DataFusion's `LIKE`, `~` and `regexp_count` where the pattern comes from the rows.
//!
//! DataFusion compiles such patterns anew in every call, and a join meets each pattern many times.
//! [`PatternExpr`] keeps one [`Matcher`], with its compiled patterns, from call to call.

use std::fmt::{self, Debug, Display};
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::compute::not;
use datafusion::arrow::datatypes::{DataType, Schema};
use datafusion::common::Result;
use datafusion::logical_expr::ColumnarValue;
use datafusion::physical_expr::expressions::Literal;
use datafusion::physical_expr::{PhysicalExpr, PhysicalExprRef, ScalarFunctionExpr};

use crate::condition::spelling::{call, pattern_operator};
use crate::index::{Matcher, TextMatch};
use crate::kernels::value_type;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Answer {
    Matches,
    Differs,
    Count,
}

#[derive(Clone)]
pub(crate) struct PatternExpr {
    text: PhysicalExprRef,
    pub pattern: PhysicalExprRef,
    answer: Answer,
    matcher: Arc<Matcher>,
}

impl PatternExpr {
    /// `None` unless the node matches a text with a pattern that comes from the rows.
    pub fn replacing(node: &PhysicalExprRef, schema: &Schema) -> Option<Self> {
        let ((text, pattern, matching), answer) = match pattern_operator(node) {
            Some((test, false)) => (test, Answer::Matches),
            Some((test, true)) => (test, Answer::Differs),
            None => {
                let [text, pattern] = call(node, "regexp_count")? else { return None };
                ((text, pattern, TextMatch::Regex { ignore_case: false }), Answer::Count)
            }
        };
        let is_string = |expr: &PhysicalExprRef| {
            expr.data_type(schema).is_ok_and(|known| value_type(&known).is_string())
        };
        (is_string(text) && is_string(pattern) && !pattern.is::<Literal>()).then(|| Self {
            text: Arc::clone(text),
            pattern: Arc::clone(pattern),
            answer,
            matcher: Arc::new(Matcher::new(matching)),
        })
    }
}

/// The pattern argument of a `regexp_` call that stays with DataFusion, which compiles it again for
/// each batch.
pub(crate) fn compiled_by_datafusion(node: &PhysicalExprRef) -> Option<&PhysicalExprRef> {
    let call = node.downcast_ref::<ScalarFunctionExpr>()?;
    call.args().get(1).filter(|_| call.name().starts_with("regexp_"))
}

impl PhysicalExpr for PatternExpr {
    fn data_type(&self, _: &Schema) -> Result<DataType> {
        Ok(if self.answer == Answer::Count { DataType::Int64 } else { DataType::Boolean })
    }

    fn nullable(&self, _: &Schema) -> Result<bool> {
        Ok(true)
    }

    fn evaluate(&self, batch: &RecordBatch) -> Result<ColumnarValue> {
        let texts = self.text.evaluate(batch)?.into_array(batch.num_rows())?;
        let patterns = self.pattern.evaluate(batch)?.into_array(1)?;
        Ok(ColumnarValue::Array(match self.answer {
            Answer::Matches => Arc::new(self.matcher.test(&texts, &patterns)?),
            Answer::Differs => Arc::new(not(&self.matcher.test(&texts, &patterns)?)?),
            Answer::Count => Arc::new(self.matcher.count(&texts, &patterns)?),
        }))
    }

    fn children(&self) -> Vec<&PhysicalExprRef> {
        vec![&self.text, &self.pattern]
    }

    fn with_new_children(
        self: Arc<Self>,
        children: Vec<PhysicalExprRef>,
    ) -> Result<PhysicalExprRef> {
        let (text, pattern) = (Arc::clone(&children[0]), Arc::clone(&children[1]));
        Ok(Arc::new(Self { text, pattern, ..Self::clone(&self) }))
    }

    fn fmt_sql(&self, f: &mut fmt::Formatter) -> fmt::Result {
        Display::fmt(self, f)
    }
}

impl Display for PatternExpr {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{:?}({}, {})", self.answer, self.text, self.pattern)
    }
}

impl Debug for PatternExpr {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        Display::fmt(self, f)
    }
}

impl PartialEq for PatternExpr {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.matcher, &other.matcher) && self.children() == other.children()
    }
}

impl Eq for PatternExpr {}

impl Hash for PatternExpr {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.children().hash(state);
    }
}
