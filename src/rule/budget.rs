//! What one evaluation of a rule may spend: turns of loops, time, and values that it builds.

use std::any::Any;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU32, AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use cel::ExecutionError;
use cel::common::types::{CelBytes, CelList, CelMap, CelOptional, CelString, Kind, Type};
use cel::common::value::{StaticVal, Val};

use super::EvalError;

/// A variable that each turn of a loop reads. It is true until the rule has used up its budget.
pub const STEP: &str = "@step";
/// The variable that is the budget itself, for the functions that draw on it.
pub const BUDGET: &str = "@budget";
pub const BUDGET_TYPE: Type = Type::simple_type(Kind::Opaque, BUDGET);
/// So many bytes of text count as one value.
pub const VALUE_BYTES: usize = 32;

/// `%.100f` of the largest double.
const MAX_NUMBER_BYTES: usize = 416;
const MAX_STEPS: u32 = 100_000;
const MAX_VALUES: usize = 1 << 20;
/// One step can scan a whole body, so steps alone do not bound the time.
const MAX_LOOP_TIME: Duration = Duration::from_millis(250);

#[derive(Debug, Default)]
pub struct Budget {
    steps: AtomicU32,
    uses: AtomicU32,
    values: AtomicUsize,
    first_step: OnceLock<Instant>,
}

impl Budget {
    pub fn check(&self) -> Result<(), EvalError> {
        if self.values.load(Relaxed) > MAX_VALUES {
            return Err(EvalError::BuildsTooMuch);
        }
        if self.steps.load(Relaxed) > MAX_STEPS {
            return Err(EvalError::TooManySteps);
        }
        Ok(())
    }

    pub fn step(&self) -> Result<(), ExecutionError> {
        self.watch_clock(&self.steps)
    }

    /// A use of a bound name takes no turn, but it can be a long comparison.
    pub fn note_use(&self) -> Result<(), ExecutionError> {
        self.watch_clock(&self.uses)
    }

    fn watch_clock(&self, count: &AtomicU32) -> Result<(), ExecutionError> {
        if count.fetch_add(1, Relaxed) % 16 == 15
            && self.first_step.get_or_init(Instant::now).elapsed() > MAX_LOOP_TIME
        {
            self.steps.store(MAX_STEPS + 1, Relaxed);
        }
        self.go_on()
    }

    pub fn spend(&self, values: usize) -> Result<(), ExecutionError> {
        self.values.store(self.values.load(Relaxed).saturating_add(values), Relaxed);
        self.go_on()
    }

    /// Pays for a copy of the value, with all that is inside it.
    pub fn spend_on(&self, value: &dyn Val) -> Result<(), ExecutionError> {
        self.spend_by(value, |part| 1 + length(part) / VALUE_BYTES)
    }

    /// Pays for the longest text that `format` can make of the value.
    pub fn spend_on_text_of(&self, value: &dyn Val) -> Result<(), ExecutionError> {
        self.spend_by(value, |part| match part.get_type().kind() {
            Kind::Int | Kind::UInt | Kind::Double => MAX_NUMBER_BYTES / VALUE_BYTES,
            // `%x` doubles text, and `%s` writes three bytes for one that is not UTF-8.
            _ => 1 + 3 * length(part) / VALUE_BYTES,
        })
    }

    fn spend_by(&self, value: &dyn Val, price: fn(&dyn Val) -> usize) -> Result<(), ExecutionError> {
        self.spend(price(value))?;
        if let Some(items) = value.downcast_ref::<CelList>() {
            for item in items.inner() {
                self.spend_by(item.as_ref(), price)?;
            }
        } else if let Some(members) = value.downcast_ref::<CelMap>() {
            for (key, member) in members.inner() {
                self.spend_by(key.inner(), price)?;
                self.spend_by(member.as_ref(), price)?;
            }
        } else if let Some(inner) = value.downcast_ref::<CelOptional>().and_then(CelOptional::inner) {
            self.spend_by(inner, price)?;
        }
        Ok(())
    }

    fn go_on(&self) -> Result<(), ExecutionError> {
        self.check().map_err(|error| ExecutionError::function_error(BUDGET, error))
    }
}

/// In bytes, and 0 for what is neither text nor bytes.
fn length(value: &dyn Val) -> usize {
    let text = value.downcast_ref::<CelString>().map(|text| text.inner().len());
    text.or_else(|| value.downcast_ref::<CelBytes>().map(|bytes| bytes.inner().len())).unwrap_or(0)
}

impl Val for Budget {
    fn get_type(&self) -> &Type {
        Self::cel_type()
    }

    fn cel_type() -> &'static Type {
        static TYPE: Type = BUDGET_TYPE;
        &TYPE
    }

    /// No rule can name the budget, so none copies it. A copy would have nothing left.
    fn clone_as_boxed<'v>(&self) -> Box<dyn Val + 'v> {
        Box::new(Self { values: usize::MAX.into(), ..Self::default() })
    }

    fn as_any(&self) -> Option<&dyn Any> {
        Some(self)
    }
}

impl StaticVal for Budget {}
