//! Tells which side of the join an expression reads, and rebinds expressions to a single input.
//!
//! A condition numbers its columns across both inputs, the left first. A [`Scope`] adds which input
//! is the build side. [`Slots`] gives each distinct one-sided expression a number, its *slot*, by
//! which indexes and checks refer to it. An expression that several of them need is thus computed
//! once.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, FieldRef, Schema, SchemaRef};
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{JoinSide, Result};
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_expr::expressions::{Column, LambdaVariable};
use datafusion::physical_expr::utils::collect_columns;

use crate::kernels::{PerRole, Role};

/// An expression nested deeper than this is evaluated as it is, which bounds our recursion.
const MAX_DEPTH: usize = 64;

/// The inputs that an expression depends on.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Reads {
    Nothing,
    Only(Role),
    Both,
    /// The expression is volatile or too deep, so it must not be taken apart or moved.
    Opaque,
}

impl Reads {
    pub fn and(self, other: Self) -> Self {
        match (self, other) {
            (Self::Opaque, _) | (_, Self::Opaque) => Self::Opaque,
            (Self::Nothing, only) | (only, Self::Nothing) => only,
            _ if self == other => self,
            _ => Self::Both,
        }
    }

    /// The side that can evaluate the expression alone. Constants go with the probe side.
    pub fn role(self) -> Option<Role> {
        match self {
            Self::Nothing => Some(Role::Probe),
            Self::Only(role) => Some(role),
            Self::Both | Self::Opaque => None,
        }
    }
}

/// The columns of both inputs, and the role of each.
#[derive(Clone, Debug)]
pub(crate) struct Scope {
    pub(super) schema: SchemaRef,
    left_width: usize,
    left_role: Role,
}

impl Scope {
    pub fn new(schema: SchemaRef, left_width: usize, build: JoinSide) -> Self {
        let left_role = if build == JoinSide::Left { Role::Build } else { Role::Probe };
        Self { schema, left_width, left_role }
    }

    pub fn width(&self) -> usize {
        self.schema.fields().len()
    }

    pub fn role_of(&self, side: JoinSide) -> Role {
        if side == JoinSide::Left { self.left_role } else { self.left_role.other() }
    }

    /// The first column of an input, and how many it has.
    fn columns_of(&self, role: Role) -> (usize, usize) {
        if role == self.left_role {
            (0, self.left_width)
        } else {
            (self.left_width, self.width() - self.left_width)
        }
    }

    pub fn schema_of(&self, role: Role) -> Schema {
        let (first, width) = self.columns_of(role);
        Schema::new(self.schema.fields()[first..][..width].to_vec())
    }

    /// The expression that reads one column of an input.
    pub fn column(&self, role: Role, index: usize) -> PhysicalExprRef {
        let index = self.columns_of(role).0 + index;
        Arc::new(Column::new(self.schema.field(index).name(), index))
    }

    pub fn reads(&self, expr: &PhysicalExprRef) -> Reads {
        let mut reads = Reads::Nothing;
        let mut pending = vec![(expr, 0)];
        while let Some((node, depth)) = pending.pop() {
            if node.is_volatile_node() || depth > MAX_DEPTH {
                return Reads::Opaque;
            }
            if let Some(column) = node.downcast_ref::<Column>() {
                let is_left = column.index() < self.left_width;
                let role = if is_left { self.left_role } else { self.left_role.other() };
                reads = reads.and(Reads::Only(role));
            }
            pending.extend(node.children().into_iter().map(|child| (child, depth + 1)));
        }
        reads
    }

    /// Whether the expression reads nothing but this side. A constant qualifies.
    pub fn is_of(&self, role: Role, expr: &PhysicalExprRef) -> bool {
        [Reads::Nothing, Reads::Only(role)].contains(&self.reads(expr))
    }

    /// Sorts two expressions by role, if each reads a different input. Also gives the role of
    /// `first`.
    pub fn opposed<'a>(
        &self,
        first: &'a PhysicalExprRef,
        second: &'a PhysicalExprRef,
    ) -> Option<(PerRole<&'a PhysicalExprRef>, Role)> {
        match (self.reads(first), self.reads(second)) {
            (Reads::Only(Role::Build), Reads::Only(Role::Probe)) => {
                Some((PerRole { build: first, probe: second }, Role::Build))
            }
            (Reads::Only(Role::Probe), Reads::Only(Role::Build)) => {
                Some((PerRole { build: second, probe: first }, Role::Probe))
            }
            _ => None,
        }
    }

    pub fn data_type(&self, expr: &PhysicalExprRef) -> Option<DataType> {
        expr.data_type(&self.schema).ok()
    }

    pub fn field(&self, expr: &PhysicalExprRef) -> Result<FieldRef> {
        expr.return_field(&self.schema)
    }
}

/// The distinct one-sided expressions of each side, numbered in the order of their addition.
#[derive(Clone, Debug, Default)]
pub(crate) struct Slots {
    exprs: PerRole<Vec<PhysicalExprRef>>,
    numbers: HashMap<(Role, PhysicalExprRef), usize>,
}

impl Slots {
    pub fn add(&mut self, role: Role, expr: &PhysicalExprRef) -> usize {
        *self.numbers.entry((role, Arc::clone(expr))).or_insert_with(|| {
            self.exprs[role].push(Arc::clone(expr));
            self.exprs[role].len() - 1
        })
    }

    pub fn add_both(&mut self, exprs: PerRole<&PhysicalExprRef>) -> PerRole<usize> {
        PerRole {
            build: self.add(Role::Build, exprs.build),
            probe: self.add(Role::Probe, exprs.probe),
        }
    }

    /// Gives a slot to every column that the expression reads, and returns those slots.
    pub fn add_columns(&mut self, expr: &PhysicalExprRef, scope: &Scope) -> PerRole<Vec<usize>> {
        let mut slots = PerRole::<Vec<usize>>::default();
        for column in collect_columns(expr) {
            let column: PhysicalExprRef = Arc::new(column);
            if let Reads::Only(role) = scope.reads(&column) {
                slots[role].push(self.add(role, &column));
            }
        }
        slots
    }

    pub fn get(&self, role: Role, slot: usize) -> &PhysicalExprRef {
        &self.exprs[role][slot]
    }

    pub fn len(&self, role: Role) -> usize {
        self.exprs[role].len()
    }

    pub fn types(&self, scope: &Scope) -> Result<PerRole<Vec<DataType>>> {
        let of = |role: Role| {
            self.exprs[role].iter().map(|expr| expr.data_type(&scope.schema)).collect::<Result<_>>()
        };
        Ok(PerRole { build: of(Role::Build)?, probe: of(Role::Probe)? })
    }

    /// The expressions, ready to be evaluated on batches of their own input.
    pub fn bind(&self, scope: &Scope) -> Result<PerRole<Vec<PhysicalExprRef>>> {
        let bind = |role| {
            let (first, width) = scope.columns_of(role);
            let bind = |expr| renumber(expr, scope.width(), width, |column| column - first);
            self.exprs[role].iter().map(bind).collect::<Result<_>>()
        };
        Ok(PerRole { build: bind(Role::Build)?, probe: bind(Role::Probe)? })
    }
}

/// Moves an expression from a schema of `old_width` columns to one of `new_width`.
pub(crate) fn renumber(
    expr: &PhysicalExprRef,
    old_width: usize,
    new_width: usize,
    mut new_index: impl FnMut(usize) -> usize,
) -> Result<PhysicalExprRef> {
    let renumbered = Arc::clone(expr).transform_up(|node| {
        let moved: PhysicalExprRef = if let Some(column) = node.downcast_ref::<Column>() {
            Arc::new(Column::new(column.name(), new_index(column.index())))
        } else if let Some(variable) = node.downcast_ref::<LambdaVariable>() {
            // A lambda's parameters are numbered after the last column.
            let index = (variable.index() + new_width).saturating_sub(old_width);
            Arc::new(LambdaVariable::new(index, Arc::clone(variable.field())))
        } else {
            return Ok(Transformed::no(node));
        };
        Ok(Transformed::yes(moved))
    });
    renumbered.data()
}
