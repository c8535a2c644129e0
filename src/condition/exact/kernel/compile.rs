//! Translates a comparison into a kernel's steps, each of which fills one register.
//!
//! Every comparison becomes `=` or `<` on 64-bit integers, perhaps negated. A type or an operator
//! that the kernel cannot reproduce exactly gives `None`, and DataFusion then evaluates the
//! comparison.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Schema};
use datafusion::functions::math;
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::expressions::{BinaryExpr, CastExpr, Column, Literal};
use datafusion::physical_expr::{PhysicalExprRef, ScalarFunctionExpr};

use super::run::{Kernel, KernelColumn, KernelStep};
use super::tile::{Arithmetic, EXACT_IN_FLOATS, TILE_PAIRS, Unary};

/// More registers than this would not stay in the first-level cache.
const MAX_STEPS: usize = 24;

impl Kernel {
    pub fn compile(expr: &PhysicalExprRef, schema: &Schema) -> Option<Self> {
        let binary = expr.downcast_ref::<BinaryExpr>()?;
        let (left, right) = (binary.left(), binary.right());
        let (left, right, is_equality, negated) = match binary.op() {
            Operator::Eq => (left, right, true, false),
            Operator::NotEq => (left, right, true, true),
            Operator::Lt => (left, right, false, false),
            Operator::GtEq => (left, right, false, true),
            Operator::Gt => (right, left, false, false),
            Operator::LtEq => (right, left, false, true),
            _ => return None,
        };
        let mut program = KernelCompiler { schema, steps: vec![] };
        if program.type_of(left)? != program.type_of(right)? {
            return None;
        }
        let (left, right) = (program.comparable(left)?, program.comparable(right)?);
        Some(Self { steps: program.steps, left, right, is_equality, negated })
    }
}

struct KernelCompiler<'a> {
    schema: &'a Schema,
    steps: Vec<KernelStep>,
}

impl KernelCompiler<'_> {
    /// Returns the step's register.
    fn push(&mut self, step: KernelStep) -> Option<usize> {
        self.steps.push(step);
        (self.steps.len() <= MAX_STEPS).then(|| self.steps.len() - 1)
    }

    /// The type, if a register can hold it.
    fn type_of(&self, expr: &PhysicalExprRef) -> Option<DataType> {
        use DataType::*;
        expr.data_type(self.schema).ok().filter(|data_type| {
            matches!(
                data_type,
                Int32 | Int64 | Float64 | Date32 | Date64 | Timestamp(..) | Duration(_)
            )
        })
    }

    /// A register whose integers compare as the expression's values do.
    fn comparable(&mut self, expr: &PhysicalExprRef) -> Option<usize> {
        let value = self.value(expr)?;
        match self.type_of(expr)? {
            DataType::Float64 => self.push(KernelStep::Unary(Unary::FloatOrder, value)),
            _ => Some(value),
        }
    }

    fn value(&mut self, expr: &PhysicalExprRef) -> Option<usize> {
        let data_type = self.type_of(expr)?;
        if let Some(column) = expr.downcast_ref::<Column>() {
            return self.push(KernelStep::Load(column.index()));
        }
        if let Some(binary) = expr.downcast_ref::<BinaryExpr>() {
            return self.arithmetic(binary, &data_type);
        }
        if let Some(cast) = expr.downcast_ref::<CastExpr>() {
            let value = self.value(cast.expr())?;
            return match (self.type_of(cast.expr())?, data_type) {
                (DataType::Int32, DataType::Int64) => Some(value),
                (DataType::Int32 | DataType::Int64, DataType::Float64) => {
                    self.push(KernelStep::Unary(Unary::ToFloat, value))
                }
                _ => None,
            };
        }
        if let Some(call) = expr.downcast_ref::<ScalarFunctionExpr>() {
            let argument = call.args().first().filter(|_| *call.fun() == *math::abs())?;
            let magnitude = match data_type {
                DataType::Int32 => Unary::Magnitude { least: i32::MIN.into() },
                DataType::Int64 => Unary::Magnitude { least: i64::MIN },
                DataType::Float64 => Unary::FloatMagnitude,
                _ => return None,
            };
            let value = self.value(argument)?;
            return self.push(KernelStep::Unary(magnitude, value));
        }
        self.push(KernelStep::Constant(constant(expr)?))
    }

    fn arithmetic(&mut self, binary: &BinaryExpr, data_type: &DataType) -> Option<usize> {
        let (left, operator, right) = (binary.left(), *binary.op(), binary.right());
        // A new `BinaryExpr` wraps on overflow, so one that differs from it is set to fail instead.
        let wraps = *binary == BinaryExpr::new(Arc::clone(left), operator, Arc::clone(right));
        let is_uniform = self.type_of(left)? == *data_type && self.type_of(right)? == *data_type;
        if !wraps || !is_uniform || !data_type.is_numeric() {
            return None;
        }
        let left = self.value(left)?;
        let arithmetic = match (operator, data_type.is_floating()) {
            (Operator::Plus, false) => Arithmetic::Add,
            (Operator::Minus, false) => Arithmetic::Subtract,
            (Operator::Multiply, false) => Arithmetic::Multiply,
            (Operator::Plus, true) => Arithmetic::FloatAdd,
            (Operator::Minus, true) => Arithmetic::FloatSubtract,
            (Operator::Multiply, true) => Arithmetic::FloatMultiply,
            (Operator::Divide, true) => Arithmetic::FloatDivide,
            (Operator::Divide, false) => Arithmetic::Quotient,
            (Operator::Modulo, false) => match constant(right) {
                Some(divisor @ 1..EXACT_IN_FLOATS) => {
                    return self.push(KernelStep::Unary(Unary::Remainder(divisor), left));
                }
                _ => Arithmetic::Remainder,
            },
            _ => return None,
        };
        let right = self.value(right)?;
        let result = self.push(KernelStep::Binary(arithmetic, left, right))?;
        match data_type {
            DataType::Int32 => self.push(KernelStep::Unary(Unary::Narrow, result)),
            _ => Some(result),
        }
    }
}

/// The register value of a literal that is not NULL. Its type must fit a register.
fn constant(expr: &PhysicalExprRef) -> Option<i64> {
    let value = expr.downcast_ref::<Literal>()?.value();
    let array = value.to_array().ok().filter(|_| !value.is_null())?;
    let mut lanes = [0; TILE_PAIRS];
    KernelColumn::of(&array).load(0, &mut lanes);
    Some(lanes[0])
}
