//! Subqueries: random nested ones against running each once per outer row, and their plans.

mod generated;
mod model;
mod plans;
