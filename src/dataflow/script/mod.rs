//! A script's statements. Their arguments are parsed only when a step is needed,
//! so a step that is not may use any syntax.

mod cursor;
mod expressions;
mod lexer;
mod syntax;
mod types;

use std::collections::HashMap;
use std::fmt::{self, Display};
use std::ops::Range;

use cursor::Cursor;
pub(super) use expressions::STRUCTURE;
pub(super) use lexer::INTERPOLATE;
use lexer::{Lexeme, Token, tokenize};
pub(super) use syntax::{Argument, Declared, Kind, Node};
pub(super) use types::{TIMESTAMP, decimal, type_name};

use super::fault::{Checked, Fault, Span};

/// `Step`, or `Step@output`.
#[derive(Clone, Debug)]
pub(super) struct StreamName {
    pub step: String,
    pub output: Option<String>,
    pub span: Option<Span>,
}

impl StreamName {
    pub fn from_outside(name: &str) -> Self {
        let (step, output) =
            name.split_once('@').map_or((name, None), |(step, output)| (step, Some(output.into())));
        Self { step: step.into(), output, span: None }
    }
}

impl Display for StreamName {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.step)?;
        self.output.iter().try_for_each(|output| write!(f, "@{output}"))
    }
}

#[derive(Debug)]
pub(super) struct Statement {
    pub inputs: Vec<StreamName>,
    /// The cached sinks that its expressions read.
    pub caches: Vec<StreamName>,
    pub kind: String,
    /// Of the kind.
    pub span: Span,
    arguments: Range<usize>,
    pub name: String,
    pub outputs: Vec<String>,
}

#[derive(Debug)]
pub(super) struct Parameter {
    pub column: Declared,
    default: Option<Range<usize>>,
}

#[derive(Debug, Default)]
pub(super) struct Script {
    lexemes: Vec<Lexeme>,
    parameters: Vec<Parameter>,
    pub statements: Vec<Statement>,
    /// The statements by their names in lower case.
    by_name: HashMap<String, usize>,
}

impl Script {
    pub fn parse(text: &str) -> Checked<Self> {
        let lexemes = tokenize(text)?;
        let mut cursor = Cursor::new(&lexemes, 0);
        let mut script = Self::default();
        if cursor.is(1, "{") && cursor.take_word("parameters") {
            cursor.expect("{")?;
            script.parameters = cursor.list("}", |cursor| {
                let column = cursor.declaration()?;
                Ok(Parameter {
                    column,
                    default: cursor.is(0, "(").then(|| cursor.skip_parentheses()).transpose()?,
                })
            })?;
        }
        while cursor.peek(0).is_some() {
            let (mut statement, name_span) = statement(&mut cursor)?;
            for pair in lexemes[statement.arguments.clone()].windows(2) {
                if let (Token::Word(sink), Token::Symbol(symbol)) = (&pair[0].token, &pair[1].token)
                    && symbol == "#"
                {
                    statement.caches.push(StreamName {
                        step: sink.clone(),
                        output: None,
                        span: Some(pair[0].span.clone()),
                    });
                }
            }
            if script
                .by_name
                .insert(statement.name.to_lowercase(), script.statements.len())
                .is_some()
            {
                return Err(Fault::new(format!(
                    "there is already a step named '{}'",
                    statement.name
                ))
                .at(name_span));
            }
            script.statements.push(statement);
        }
        if script.statements.is_empty() {
            return Err(Fault::new("the script has no steps"));
        }
        Ok(Self { lexemes, ..script })
    }

    pub fn find(&self, step: &str) -> Option<usize> {
        self.by_name.get(&step.to_lowercase()).copied()
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.statements.iter().map(|statement| statement.name.as_str())
    }

    pub fn names_of_kind(&self, kind: &str) -> Vec<&str> {
        let of_kind = self.statements.iter().filter(|statement| statement.kind == kind);
        of_kind.map(|statement| statement.name.as_str()).collect()
    }

    pub fn arguments(&self, statement: &Statement) -> Checked<Vec<Argument>> {
        Cursor::new(&self.lexemes, statement.arguments.start).list(")", Cursor::argument)
    }

    pub fn parameter(&self, name: &str, span: Option<Span>) -> Checked<&Parameter> {
        let names = self.parameters.iter().map(|parameter| parameter.column.name.as_str());
        let found = self.parameters.iter().find(|parameter| parameter.column.name == name);
        found
            .ok_or_else(|| Fault::unknown("the script declares no parameter", name, names).at(span))
    }

    pub fn default_of(&self, parameter: &Parameter) -> Checked<Option<Node>> {
        let Some(tokens) = &parameter.default else { return Ok(None) };
        let mut cursor = Cursor::new(&self.lexemes, tokens.start);
        let default = cursor.expression()?;
        cursor.expect(")").map(|()| Some(default))
    }
}

/// An expression from outside the script. Its spans mean nothing there.
pub(super) fn parse_expression(text: &str) -> Option<Node> {
    let lexemes = tokenize(text).ok()?;
    let mut cursor = Cursor::new(&lexemes, 0);
    cursor.expression().ok().filter(|_| cursor.peek(0).is_none())
}

/// Returns the span of the statement's name too.
fn statement(cursor: &mut Cursor) -> Checked<(Statement, Span)> {
    let mut inputs = vec![];
    while !cursor.is(1, "(") && (inputs.is_empty() || cursor.take(",")) {
        let start = cursor.span();
        let step = cursor.name("a step, such as source(..) or Input filter(..)")?;
        let output = cursor.take("@").then(|| cursor.name("the name of an output")).transpose()?;
        inputs.push(StreamName { step, output, span: Some(cursor.since(&start)) });
    }
    let span = cursor.span();
    let kind = cursor.name("the kind of a step, such as join")?;
    let arguments = cursor.skip_parentheses()?;
    cursor.expect("~>")?;
    let name_span = cursor.span();
    let name = cursor.name("the step's name")?;
    let mut outputs = vec![];
    if cursor.take("@") {
        cursor.expect("(")?;
        outputs = cursor.list(")", |cursor| cursor.name("the name of an output"))?;
    }
    Ok((Statement { inputs, caches: vec![], kind, span, arguments, name, outputs }, name_span))
}
