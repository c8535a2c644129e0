//! Lowers a script's expressions to DataFusion's.

use std::cell::RefCell;
use std::collections::HashMap;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::functions::core::expr_ext::FieldAccessor;
use datafusion::logical_expr::{Expr, ExprSchemable, lit};

use super::fault::{At, Checked, Fault, fail};
use super::functions::{self, Call};
use super::parameters::Constants;
use super::script::{Argument, Kind, Node, type_name};
use super::stream::{Stream, StreamColumn};

/// Locals and some functions repeat their arguments, so a short script can make a huge expression.
const MAX_EXPRESSION_NODES: usize = 50_000;
const MAX_EXPRESSION_HEIGHT: usize = 1000;

#[derive(Clone)]
pub(super) struct Value {
    pub expr: Expr,
    pub data_type: DataType,
}

/// What the names in an expression mean.
pub(super) struct Scope<'a> {
    pub constants: &'a Constants<'a>,
    pub stream: &'a Stream,
    /// A rule's `$$` and `$1`, and its `name`, `type` and so on. They hide parameters and columns.
    pub pattern_values: HashMap<String, Expr>,
    pub column_facts: HashMap<&'static str, Expr>,
    pub locals: HashMap<&'a str, &'a Node>,
    /// `None` while a local is being lowered.
    lowered_locals: RefCell<HashMap<String, Option<Expr>>>,
    pub allows_aggregates: bool,
}

impl<'a> Scope<'a> {
    pub fn new(constants: &'a Constants<'a>, stream: &'a Stream) -> Self {
        Self {
            constants,
            stream,
            pattern_values: HashMap::new(),
            column_facts: HashMap::new(),
            locals: HashMap::new(),
            lowered_locals: RefCell::default(),
            allows_aggregates: false,
        }
    }

    pub fn typed(&self, expr: Expr) -> Checked<Value> {
        let data_type = match expr.get_type(self.stream.plan.schema())? {
            DataType::Dictionary(_, values) => *values,
            plain => plain,
        };
        Ok(Value { expr, data_type })
    }

    #[recursive::recursive]
    pub fn lower(&self, node: &Node) -> Checked<Value> {
        self.expr_of(node).and_then(within_limits).and_then(|expr| self.typed(expr)).at(&node.span)
    }

    pub fn condition(&self, node: &Node) -> Checked<Expr> {
        self.lower(node)?.boolean().at(&node.span)
    }

    pub fn constant(&self, node: &Node) -> Checked<ScalarValue> {
        self.constants.evaluate(&self.lower(node)?.expr).at(&node.span)
    }

    pub fn text(&self, node: &Node) -> Checked<String> {
        match self.constant(node)?.try_as_str() {
            Some(Some(text)) => Ok(text.into()),
            _ => fail("expected a string").at(&node.span),
        }
    }

    pub fn flag(&self, node: &Node) -> Checked<bool> {
        Ok(self.constants.evaluate(&self.condition(node)?).at(&node.span)?
            == ScalarValue::Boolean(Some(true)))
    }

    /// The column that a node names, if it is just a name.
    pub fn column(&self, node: &Node) -> Option<Checked<&'a StreamColumn>> {
        let (origin, name) = match &node.kind {
            Kind::Column { origin, name } => (origin.as_deref(), name),
            // `Stream.column`, unless a column has the stream's name.
            Kind::Field(inner, name) => match &inner.kind {
                Kind::Column { origin: None, name: stream }
                    if self.stream.candidates(None, stream).is_empty() =>
                {
                    (Some(stream.as_str()), name)
                }
                _ => return None,
            },
            _ => return None,
        };
        Some(self.stream.find(origin, name).at(&node.span))
    }

    fn expr_of(&self, node: &Node) -> Checked<Expr> {
        if let Kind::Column { origin: None, name } = &node.kind
            && let Some(fact) = self.column_facts.get(name.as_str())
        {
            return Ok(fact.clone());
        }
        if let Some(column) = self.column(node) {
            return Ok(column?.expr());
        }
        match &node.kind {
            Kind::Literal(value) => Ok(lit(value.clone())),
            Kind::Parameter(name) => match self.pattern_values.get(name) {
                Some(value) => Ok(value.clone()),
                None if name == "$" => fail("$$ has a meaning only inside each(..)"),
                None => self.constants.parameter(name).map(lit),
            },
            Kind::Local(name) => self.local(name),
            Kind::Call(name, arguments) => self.call(name, arguments),
            Kind::Field(inner, name) => self.lower(inner)?.field(name),
            Kind::Column { name, .. } => fail(format!("there is no column '{name}'")),
        }
    }

    fn local(&self, name: &str) -> Checked<Expr> {
        let node = self.locals.get(name).ok_or_else(|| {
            Fault::unknown("there is no local value", name, self.locals.keys().copied())
        })?;
        if let Some(known) = self.lowered_locals.borrow().get(name) {
            return known
                .clone()
                .ok_or_else(|| Fault::new(format!("the local value '{name}' depends on itself")));
        }
        self.lowered_locals.borrow_mut().insert(name.into(), None);
        let expr = self.lower(node)?.expr;
        self.lowered_locals.borrow_mut().insert(name.into(), Some(expr.clone()));
        Ok(expr)
    }

    fn call(&self, name: &str, arguments: &[Argument]) -> Checked<Expr> {
        let function = functions::find(name, self.allows_aggregates)?;
        function.check_count(arguments.len())?;
        let values = arguments.iter().map(|argument| match argument {
            Argument::Value(node) => self.lower(node),
            Argument::Assign(..) => {
                fail("expected a value; to compare, write ==").at(&argument.span())
            }
            _ => fail("expected a value").at(&argument.span()),
        });
        (function.lower)(&Call { scope: self, values: values.collect::<Checked<_>>()? })
    }
}

fn within_limits(expr: Expr) -> Checked<Expr> {
    let (mut pending, mut nodes) = (vec![(&expr, 0)], 0);
    while let Some((next, height)) = pending.pop() {
        nodes += 1;
        if nodes > MAX_EXPRESSION_NODES || height > MAX_EXPRESSION_HEIGHT {
            return fail(format!(
                "written out, this expression exceeds the limit of {MAX_EXPRESSION_NODES} operations, {MAX_EXPRESSION_HEIGHT} deep"
            ));
        }
        next.apply_children(|child| {
            pending.push((child, height + 1));
            Ok(TreeNodeRecursion::Continue)
        })?;
    }
    Ok(expr)
}

impl Value {
    pub fn mismatch<T>(&self, expected: &str) -> Checked<T> {
        fail(format!("expected {expected}, found a value of type {}", type_name(&self.data_type)))
    }

    pub fn boolean(&self) -> Checked<Expr> {
        match self.data_type {
            DataType::Boolean => Ok(self.expr.clone()),
            DataType::Null => Ok(lit(ScalarValue::Boolean(None))),
            _ => self.mismatch("a condition"),
        }
    }

    fn field(&self, name: &str) -> Checked<Expr> {
        let DataType::Struct(fields) = &self.data_type else { return self.mismatch("a structure") };
        let names = || fields.iter().map(|field| field.name().as_str());
        let found = names()
            .find(|known| *known == name)
            .or_else(|| names().find(|known| known.eq_ignore_ascii_case(name)));
        Ok(self
            .expr
            .clone()
            .field(found.ok_or_else(|| Fault::unknown("there is no field", name, names()))?))
    }
}
