//! Every function and macro, with what it may cost. A rule that calls any other does not load.

#[derive(Clone, Copy, PartialEq)]
pub enum Cost {
    /// Its result is small, or about the size of its arguments.
    Plain,
    /// Its result is paid for from the budget.
    Builds,
    /// It stands for `@NAME`, which is given the budget and pays before it builds.
    Grows,
    /// The same, and it takes a turn of a loop for each item.
    Loops,
    /// The longest text that its arguments could give is paid for first.
    Formats,
}

const FUNCTIONS: [(Cost, &str); 5] = [
    (
        Cost::Plain,
        "all exists exists_one existsOne filter has map transformList transformMap transformMapEntry cel.bind \
         bool bytes double duration dyn int string timestamp type uint size \
         charAt contains endsWith indexOf lastIndexOf lowerAscii matches startsWith substring trim \
         upperAscii base64.decode reverse slice sortBy \
         getDate getDayOfMonth getDayOfWeek getDayOfYear getFullYear getHours getMilliseconds getMinutes \
         getMonth getSeconds \
         hasValue optFlatMap optMap optional.none optional.of optional.ofNonZeroValue or orValue value \
         math.abs math.bitAnd math.bitNot math.bitOr math.bitShiftLeft math.bitShiftRight math.bitXor math.ceil \
         math.floor math.greatest math.isFinite math.isInf math.isNaN math.least math.round math.sign math.sqrt \
         math.trunc \
         cidr containsCIDR containsIP family ip ip.isCanonical isCIDR isGlobalUnicast isIP isLinkLocalMulticast \
         isLinkLocalUnicast isLoopback isUnspecified masked prefixLength",
    ),
    (Cost::Builds, "base64.encode flatten lists.range sort strings.quote @keys"),
    (Cost::Grows, "join replace split"),
    (Cost::Formats, "format"),
    (Cost::Loops, "distinct sets.contains sets.equivalent sets.intersects"),
];

pub fn cost(name: &str) -> Option<Cost> {
    FUNCTIONS.iter().find(|(_, names)| names.split(' ').any(|known| known == name)).map(|(cost, _)| *cost)
}

/// Those that a rule can write.
pub fn names() -> impl Iterator<Item = &'static str> {
    FUNCTIONS.iter().flat_map(|(_, names)| names.split(' ')).filter(|name| !name.starts_with('@'))
}

/// Whether functions' names begin with this word, as with `math`.
pub fn is_namespace(word: &str) -> bool {
    names().any(|name| name.split_once('.').is_some_and(|(namespace, _)| namespace == word))
}
