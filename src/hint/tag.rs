//! Carries a join's hints into the physical plan, as a term of its filter that is always true.

use std::fmt::Write;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::{JoinSide, Result, ScalarValue};
use datafusion::logical_expr::{
    BinaryExpr, ColumnarValue, Expr, Operator, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl,
    Signature, Volatility,
};
use datafusion::physical_expr::expressions::BinaryExpr as PhysicalBinary;
use datafusion::physical_expr::{PhysicalExprRef, ScalarFunctionExpr, conjunction_opt};

use super::Strategy;

const NAME_PREFIX: &str = "join_hints";

/// The hints that a join can follow.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct JoinHints {
    pub left: Option<Strategy>,
    pub right: Option<Strategy>,
}

impl JoinHints {
    /// The strategy that wins, and the sides that ask for it.
    pub fn strongest(self) -> Option<(Strategy, Vec<JoinSide>)> {
        let strategy = self.left.into_iter().chain(self.right).min()?;
        let sides = [(JoinSide::Left, self.left), (JoinSide::Right, self.right)];
        Some((
            strategy,
            sides
                .iter()
                .filter(|(_, hint)| *hint == Some(strategy))
                .map(|(side, _)| *side)
                .collect(),
        ))
    }

    pub(super) fn tag(self, filter: Option<Expr>) -> Expr {
        filter.into_iter().fold(self.function().call(vec![]), Expr::and)
    }

    fn name(self) -> String {
        let mut name = String::from(NAME_PREFIX);
        for (side, strategy) in [("left", self.left), ("right", self.right)] {
            strategy.inspect(|strategy| _ = write!(name, "_{side}_{strategy}"));
        }
        name.to_ascii_lowercase()
    }

    fn function(self) -> ScalarUDF {
        // Volatile, so that no rule folds or moves it.
        Tag { hints: self, name: self.name(), signature: Signature::nullary(Volatility::Volatile) }
            .into()
    }

    /// The tag with this name, for an executor. A join that cannot follow its hints keeps the tag.
    #[cfg(feature = "ballista")]
    pub fn spent_tag(name: &str) -> Option<ScalarUDF> {
        name.starts_with(NAME_PREFIX).then_some(())?;
        let choices = || super::STRATEGIES.iter().map(|(_, own)| Some(*own)).chain([None]);
        let mut all = choices().flat_map(|left| choices().map(move |right| Self { left, right }));
        all.find(|hints| hints.name() == name).map(Self::function)
    }

    /// The hints in a physical join filter, and the rest of it.
    pub fn split_off(filter: &PhysicalExprRef) -> Option<(Self, Option<PhysicalExprRef>)> {
        let (mut first, mut rest) = (filter, vec![]);
        while let Some(and) =
            first.downcast_ref::<PhysicalBinary>().filter(|and| *and.op() == Operator::And)
        {
            rest.push(and.right().clone());
            first = and.left();
        }
        let tag =
            first.downcast_ref::<ScalarFunctionExpr>()?.fun().inner().downcast_ref::<Tag>()?;
        Some((tag.hints, conjunction_opt(rest.into_iter().rev())))
    }
}

fn is_tag(expr: &Expr) -> bool {
    matches!(expr, Expr::ScalarFunction(call) if call.func.inner().is::<Tag>())
}

/// Returns whether there was a tag to remove.
pub(super) fn untag(filter: &mut Option<Expr>) -> bool {
    match filter {
        Some(only) if is_tag(only) => *filter = None,
        Some(Expr::BinaryExpr(BinaryExpr { left, op: Operator::And, right })) if is_tag(left) => {
            *filter = Some(std::mem::take(&mut **right));
        }
        _ => return false,
    }
    true
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Tag {
    hints: JoinHints,
    name: String,
    signature: Signature,
}

impl ScalarUDFImpl for Tag {
    fn name(&self) -> &str {
        &self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(DataType::Boolean)
    }

    fn invoke_with_args(&self, _: ScalarFunctionArgs) -> Result<ColumnarValue> {
        Ok(ColumnarValue::Scalar(ScalarValue::Boolean(Some(true))))
    }
}

#[cfg(all(test, feature = "ballista"))]
mod tests {
    use super::*;

    #[test]
    fn only_the_names_of_tags_are_taken_for_tags() {
        let hints = JoinHints { left: Some(Strategy::ShuffleHash), right: None };
        assert_eq!(JoinHints::spent_tag(&hints.name()), Some(hints.function()));
        assert_eq!(JoinHints::spent_tag("join_hints_of_mine"), None);
    }
}
