//! The patterns of `matches`. CEL gives them RE2's meaning, which is not always the regex crate's.

use std::sync::{Arc, LazyLock};

use regex::{Regex, RegexBuilder};
use regex_syntax::ast::{
    self, AssertionKind, Ast, ClassPerl, ClassPerlKind, ClassSetBinaryOp, ClassSetItem, Flag, Flags,
    LiteralKind, Repetition, Span,
};

const MAX_COMPILED_BYTES: usize = 1 << 20;

#[derive(Debug, thiserror::Error)]
pub enum PatternError {
    #[error("{0}")]
    Syntax(ast::ErrorKind),
    /// Valid for the regex crate, but not with the meaning that RE2 gives it.
    #[error("`{text}` can be read in two ways")]
    Ambiguous { text: String, fix: &'static str },
    /// The crate's message draws the pattern first, and names the cause last.
    #[error("{}", .0.to_string().lines().last().unwrap_or_default().trim_start_matches("error: "))]
    Compile(#[from] regex::Error),
}

impl PatternError {
    pub fn fix(&self) -> &'static str {
        match self {
            Self::Ambiguous { fix, .. } => fix,
            Self::Syntax(ast::ErrorKind::ClassRangeLiteral) => r"for a hyphen in a class, write `\-`",
            _ => "patterns use RE2 syntax",
        }
    }
}

pub fn compile(source: &str) -> Result<Arc<Regex>, PatternError> {
    static PATTERNS: LazyLock<moka::sync::Cache<String, Arc<Regex>>> =
        LazyLock::new(|| moka::sync::Cache::new(256));
    if let Some(known) = PATTERNS.get(source) {
        return Ok(known);
    }
    let parsed = ast::parse::Parser::new().parse(source);
    let parsed = parsed.map_err(|error| PatternError::Syntax(error.kind().clone()))?;
    let translated = ast::visit(&parsed, Translator { source, copied: 0, output: String::new() })?;
    let compiled = Arc::new(RegexBuilder::new(&translated).size_limit(MAX_COMPILED_BYTES).build()?);
    PATTERNS.insert(source.to_owned(), compiled.clone());
    Ok(compiled)
}

/// Copies a pattern, and respells the parts that the regex crate would read otherwise than RE2.
struct Translator<'a> {
    source: &'a str,
    /// The offset up to which `output` covers `source`.
    copied: usize,
    output: String,
}

impl Translator<'_> {
    fn replace(&mut self, span: &Span, text: &str) {
        self.output.push_str(&self.source[self.copied..span.start.offset]);
        self.output.push_str(text);
        self.copied = span.end.offset;
    }

    fn text(&self, span: &Span) -> &str {
        &self.source[span.start.offset..span.end.offset]
    }

    fn refuse(&self, span: &Span, fix: &'static str) -> Result<(), PatternError> {
        Err(PatternError::Ambiguous { text: self.text(span).to_owned(), fix })
    }

    /// The crate nests classes, so one spelling serves both inside and outside of brackets.
    fn ascii_class(&mut self, class: &ClassPerl) {
        let members = match class.kind {
            ClassPerlKind::Digit => "0-9",
            ClassPerlKind::Space => r"\t\n\f\r\x20",
            ClassPerlKind::Word => "0-9A-Za-z_",
        };
        self.replace(&class.span, &format!("[{}{members}]", if class.negated { "^" } else { "" }));
    }

    fn assertion(&mut self, assertion: &ast::Assertion) -> Result<(), PatternError> {
        let span = &assertion.span;
        match assertion.kind {
            AssertionKind::StartLine
            | AssertionKind::EndLine
            | AssertionKind::StartText
            | AssertionKind::EndText => {}
            AssertionKind::WordBoundary => self.replace(span, r"(?-u:\b)"),
            AssertionKind::NotWordBoundary => self.replace(span, r"(?-u:\B)"),
            AssertionKind::WordBoundaryStartAngle => self.replace(span, "<"),
            AssertionKind::WordBoundaryEndAngle => self.replace(span, ">"),
            _ => return self.refuse(span, r"write `\b` alone, or `\{` for a brace"),
        }
        Ok(())
    }

    fn repetition(&self, repetition: &Repetition) -> Result<(), PatternError> {
        if matches!(*repetition.ast, Ast::Repetition(_)) {
            return self.refuse(&repetition.span, "to repeat a repetition, put it in parentheses");
        }
        // To RE2, `{1, 2}` and `{01}` are plain text.
        let operator = self.text(&repetition.op.span);
        let is_padded = |count: &str| count.len() > 1 && count.starts_with('0');
        if operator.contains(char::is_whitespace) || operator.split(['{', ',', '}']).any(is_padded) {
            return self.refuse(&repetition.op.span, "write a count without spaces or leading zeros");
        }
        Ok(())
    }

    fn flags(&self, flags: &Flags) -> Result<(), PatternError> {
        if flags.flag_state(Flag::Unicode) == Some(true) {
            return self.refuse(&flags.span, r"remove this flag; for any script, write `\pL` or `\pN`");
        }
        Ok(())
    }

    /// To RE2, `[]-a]` and `[--a]` are ranges. The crate takes each for single characters.
    fn class_members(&self, members: &[ClassSetItem]) -> Result<(), PatternError> {
        if let [ClassSetItem::Literal(_), ClassSetItem::Literal(second), _, ..] = members
            && second.c == '-'
            && second.kind == LiteralKind::Verbatim
        {
            return self.refuse(&second.span, r"in a class, write `\]` and `\-` for those characters");
        }
        Ok(())
    }
}

impl ast::Visitor for Translator<'_> {
    type Output = String;
    type Err = PatternError;

    fn finish(self) -> Result<String, PatternError> {
        Ok(self.output + &self.source[self.copied..])
    }

    fn visit_pre(&mut self, node: &Ast) -> Result<(), PatternError> {
        match node {
            Ast::ClassPerl(class) => self.ascii_class(class),
            Ast::Assertion(assertion) => self.assertion(assertion)?,
            Ast::Repetition(repetition) => self.repetition(repetition)?,
            Ast::Flags(set) => self.flags(&set.flags)?,
            Ast::Group(group) => group.flags().map_or(Ok(()), |flags| self.flags(flags))?,
            _ => {}
        }
        Ok(())
    }

    fn visit_class_set_item_pre(&mut self, item: &ClassSetItem) -> Result<(), PatternError> {
        match item {
            ClassSetItem::Perl(class) => self.ascii_class(class),
            ClassSetItem::Union(union) => self.class_members(&union.items)?,
            ClassSetItem::Bracketed(inner) => {
                self.refuse(&inner.span, r"classes do not nest; for a bracket in one, write `\[`")?
            }
            _ => {}
        }
        Ok(())
    }

    fn visit_class_set_binary_op_pre(&mut self, operation: &ClassSetBinaryOp) -> Result<(), PatternError> {
        self.refuse(
            &operation.span,
            r"classes have no set operations; write `\&`, `\-` or `\~` for the character",
        )
    }
}
