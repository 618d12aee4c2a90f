//! Bounds the work that compiling one namespace's resource can take, since all other changes wait for it.

use crate::load::ConfigContext;

const MAX_RULE_COST: usize = 1000;
/// A pattern can take this many times as long to compile as a rule does.
const PATTERN_COST: usize = 25;

/// It goes by the text, so that a rule past the bound is not even parsed.
pub fn admit(source: &str, cx: &ConfigContext) -> Option<()> {
    let Some(spent) = cx.rule_cost() else { return Some(()) };
    let before = spent.replace(spent.get() + 1 + PATTERN_COST * source.matches("matches").count());
    if before <= MAX_RULE_COST && spent.get() > MAX_RULE_COST {
        cx.error(
            format!(
                "a resource may have {MAX_RULE_COST} rules, and each `matches` counts as {PATTERN_COST} more"
            ),
            "split it into several",
        );
    }
    (spent.get() <= MAX_RULE_COST).then_some(())
}
