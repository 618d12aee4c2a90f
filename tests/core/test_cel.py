"""Rules give the values that CEL's specification gives, and patterns mean what they mean to RE2."""

import json

import pytest

from support.check import HOST

CYRILLIC_A, ARABIC_THREE, NO_BREAK_SPACE = "\u0430", "\u0663", "\u00a0"
MATCHES = [
    (r"^\w+$", "admin_1", True),
    (r"^\w+$", f"{CYRILLIC_A}dmin", False),
    (r"^[\w.]+$", f"{CYRILLIC_A}.dmin", False),
    (r"(?i)^\w+$", f"{CYRILLIC_A}dmin", False),
    (r"^\W$", CYRILLIC_A, True),
    (r"^[\W]$", CYRILLIC_A, True),
    (r"^[^\w]$", CYRILLIC_A, True),
    (r"^[^\W]$", CYRILLIC_A, False),
    (r"^\d$", ARABIC_THREE, False),
    (r"^[a\d]$", ARABIC_THREE, False),
    (r"^\D$", ARABIC_THREE, True),
    (r"^\s$", NO_BREAK_SPACE, False),
    (r"^\s$", "\v", False),
    (r"^\s+$", " \t\r\n\f", True),
    (r"^\S$", NO_BREAK_SPACE, True),
    (r"\bdrop\b", f"{CYRILLIC_A}drop", True),
    (r"\Bdrop", f"{CYRILLIC_A}drop", False),
    (r"\Bdrop", "adrop", True),
    (r"^\<a\>$", "<a>", True),
    (r"^\<a\>$", "a", False),
    (r"^.[^a]\pL$", f"😀é{CYRILLIC_A}", True),
    (r"(?i)^é$", "É", True),
    (r"^\\w$", r"\w", True),
    (r"^[[:alpha:]\[\]&~-]+$", "a[]&~-", True),
    (r"^(a+)+b{1,10}?$", "aab", True),
    (r"^a$", "a\n", False),
]
AMBIGUOUS = [
    r"[a-z&&[^b]]",
    r"[a-z--b]",
    r"[a~~b]",
    r"[a[b]]",
    r"[[:alfa:]]",
    r"[]-a]",
    r"[^--a]",
    r"a{1, 2}",
    r"a{01}",
    r"a?+",
    r"\b{start}a",
    r"(?u)\w",
    r"(?u:\w)",
]
UNSUPPORTED = [r"\Qa.b\E", r"[\w-.]", r"a{,2}", r"\101", r"\p{^Greek}"]

TOKYO_NOON = 'timestamp("2026-12-21T12:00:00+09:00")'
NEW_YEAR = 'timestamp("2027-01-01T00:15:00+05:30")'
VALUES = {
    f"{TOKYO_NOON}.getHours()": "3",
    f".{TOKYO_NOON}.getHours()": "3",
    f'{TOKYO_NOON}.getHours("+09:00")': "12",
    f'{TOKYO_NOON}.getHours("Europe/Berlin")': "4",
    f'({TOKYO_NOON} + duration("1h")).getHours()': "4",
    f"timestamp({TOKYO_NOON}).getHours()": "3",
    f"string({TOKYO_NOON})": "2026-12-21T03:00:00Z",
    TOKYO_NOON: "2026-12-21T03:00:00+00:00",
    f"[{NEW_YEAR}].map(t, [t.getFullYear(), t.getMonth(), t.getDate(), t.getMinutes()])[0]": "2026,11,31,45",
    f"[{NEW_YEAR}].map(t, [t.getDayOfYear(), t.getDayOfMonth(), t.getDayOfWeek()])[0]": "364,30,4",
    "timestamp(3600).getHours()": "1",
    'duration("1.001s") == duration("1001ms")': "true",
    'string(duration("9000h0.000000001s"))': "32400000.000000001s",
    'string(duration("32400000.000000001s"))': "32400000.000000001s",
    'string(duration("-1h.5m" + "1.s"))': "-3631s",
    'string(duration(duration("+90m")))': "5400s",
    r'matches("\u0430", r"\w") || .matches("\u0430", r"\w")': "false",
}
NOT_DURATIONS = [
    "",
    "-",
    "1",
    "s",
    ".s",
    "1.2.3s",
    "1m5d",
    "1m-5s",
    "1e3s",
    "--1s",
    "2562048h",
    "9" * 40 + "h",
]


def shop(routes) -> dict:
    return {"hosts": {"name": "shop", "domains": HOST, "authenticate": "anonymous", "routes": routes}}


@pytest.fixture(scope="module")
def doorward(module_lab):
    def giving(path, expression, **more):
        return {"path": path, "headers": {"x-auth-value": expression}} | more

    routes = [giving(f"/value/{n}", expression) for n, expression in enumerate(VALUES)]
    for n, (pattern, _, _) in enumerate(MATCHES):
        routes.append(giving(f"/written/{n}", f"request.body.text.matches({json.dumps(pattern)})", body={}))
    routes.append(giving("/computed", "request.body.text.matches(request.body.pattern)", body={}))
    routes.append(giving("/duration", "string(duration(request.body.text))", body={}))
    return module_lab.doorward(shop(routes))


def value(doorward, path: str, **body) -> str | None:
    """`None` if the expression failed."""
    answer = doorward.check(path, method="POST", body=body)
    assert answer.allowed
    return answer.headers.get("x-auth-value")


@pytest.mark.parametrize(("pattern", "text", "expected"), MATCHES, ids=ascii)
def test_a_pattern_matches_what_it_does_in_re2(doorward, pattern, text, expected):
    written = value(doorward, f"/written/{MATCHES.index((pattern, text, expected))}", text=text)
    assert written == value(doorward, "/computed", text=text, pattern=pattern) == json.dumps(expected)


def test_a_counted_word_class_loads(lab):
    doorward = lab.doorward(
        shop([{"path": "/{name}", "require": r'request.params.name.matches(r"^\w{3,21}$")'}])
    )
    assert [doorward.check("/" + "a" * length).status for length in (2, 3, 21, 22)] == [403, 200, 200, 403]


@pytest.mark.parametrize("pattern", AMBIGUOUS + UNSUPPORTED)
def test_a_pattern_is_refused_rather_than_given_another_meaning(lab, doorward, pattern):
    routes = [{"path": "/", "require": f"request.path.matches({json.dumps(pattern)})"}]
    result = lab.cli("validate", "--config", lab.write("doorward.yaml", {"version": 1} | shop(routes)))
    assert result.returncode == 1 and "the pattern is not valid" in result.stderr
    assert ("can be read in two ways" in result.stderr) == (pattern in AMBIGUOUS)
    assert value(doorward, "/computed", text="a", pattern=pattern) is None


@pytest.mark.parametrize("expression", VALUES)
def test_an_expression_has_the_specified_value(doorward, expression):
    assert value(doorward, f"/value/{list(VALUES).index(expression)}") == VALUES[expression]


@pytest.mark.parametrize("text", NOT_DURATIONS)
def test_text_that_is_not_wholly_a_duration_fails(doorward, text):
    assert value(doorward, "/duration", text="1s") == "1s"
    assert value(doorward, "/duration", text=text) is None
