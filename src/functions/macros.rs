//! A scalar function that stands for an expression on its arguments.

use std::hash::{Hash, Hasher};
use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, FieldRef, Schema};
use datafusion::common::{DFSchema, Result, exec_err, internal_err, plan_datafusion_err};
use datafusion::logical_expr::scalar_doc_sections::DOC_SECTION_DATETIME;
use datafusion::logical_expr::{
    ColumnarValue, Documentation, Expr, ExprSchemable, ReturnFieldArgs, ScalarFunctionArgs,
    ScalarUDFImpl, Signature, TypeSignature, Volatility, ident, lit,
};

/// An argument and its type.
pub(super) type Typed = (Expr, DataType);
/// Takes the function's name too. It gives `None` for arguments that the function does not take.
type Expansion = fn(&str, &[Typed]) -> Option<Expr>;

#[derive(Debug)]
pub(super) struct Macro {
    name: &'static str,
    expansion: Expansion,
    signature: Signature,
    documentation: Documentation,
}

impl Macro {
    /// In `usage`, `{}` stands for the name.
    pub fn new(name: &'static str, usage: &str, description: &str, expansion: Expansion) -> Self {
        let mut any =
            vec![TypeSignature::Nullary, TypeSignature::Any(1), TypeSignature::VariadicAny];
        // `SHOW FUNCTIONS` lists only those that have an example of their arguments.
        let (unit, date, count) = (
            (lit("day"), DataType::Utf8),
            (ident("date"), DataType::Date32),
            (lit(1_i64), DataType::Int64),
        );
        let examples =
            [vec![date.clone()], vec![date.clone(), count], vec![unit, date.clone(), date]];
        let example = examples.into_iter().find(|own| expansion(name, own).is_some());
        any.extend(example.map(|own| {
            TypeSignature::Exact(own.into_iter().map(|(_, data_type)| data_type).collect())
        }));
        let documentation =
            Documentation::builder(DOC_SECTION_DATETIME, description, usage.replace("{}", name));
        // A stable function is not folded before it is expanded, even in a `PREPARE`.
        let signature = Signature::one_of(any, Volatility::Stable);
        Self { name, expansion, signature, documentation: documentation.build() }
    }

    pub fn expand(&self, arguments: &[Expr], schema: &DFSchema) -> Result<Expr> {
        let typed = arguments.iter().map(|own| Ok((own.clone(), own.get_type(schema)?)));
        let typed = typed.collect::<Result<Vec<Typed>>>()?;
        (self.expansion)(self.name, &typed).ok_or_else(|| {
            let shown = typed.iter().map(|(own, data_type)| match own {
                Expr::Literal(text, _) if data_type.is_string() => format!("'{text}'"),
                _ => data_type.to_string(),
            });
            let (found, usage) =
                (Vec::from_iter(shown).join(", "), &self.documentation.syntax_example);
            plan_datafusion_err!(
                "{} does not take ({found}); write {usage}",
                self.name.trim_matches('_')
            )
        })
    }
}

impl PartialEq for Macro {
    fn eq(&self, other: &Self) -> bool {
        self.name == other.name
    }
}

impl Eq for Macro {}

impl Hash for Macro {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.name.hash(state);
    }
}

impl ScalarUDFImpl for Macro {
    fn name(&self) -> &str {
        self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn documentation(&self) -> Option<&Documentation> {
        Some(&self.documentation)
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        internal_err!("the type of {} depends on the values of its arguments", self.name)
    }

    fn return_field_from_args(&self, call: ReturnFieldArgs) -> Result<FieldRef> {
        let fields = call.arg_fields.iter().enumerate();
        let fields =
            Vec::from_iter(fields.map(|(at, own)| Field::clone(own).with_name(at.to_string())));
        let arguments = fields.iter().zip(call.scalar_arguments);
        let arguments =
            arguments.map(|(field, value)| value.cloned().map_or(ident(field.name()), lit));
        let (mut arguments, schema) =
            (Vec::from_iter(arguments), DFSchema::try_from(Schema::new(fields))?);
        // An example has no values. A call whose unit is no constant is refused when it is expanded.
        if self.expand(&arguments, &schema).is_err()
            && let [unit @ Expr::Column(_), _, _] = &mut arguments[..]
        {
            *unit = lit("day");
        }
        let data_type = self.expand(&arguments, &schema)?.get_type(&schema)?;
        Ok(Arc::new(Field::new(self.name, data_type, true)))
    }

    fn invoke_with_args(&self, _: ScalarFunctionArgs) -> Result<ColumnarValue> {
        exec_err!("{} works in a query, but not here", self.name)
    }
}
