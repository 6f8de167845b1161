"""R's spellings inside a formula's calls, as Python's parser needs them, and advice on the rest."""

import re

QUOTED = re.compile(r"""`[^`]*`|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'""")
_TOKEN = re.compile(rf"{QUOTED.pattern}|\w+::|[\w.]+\(?|&&?|\|\|?|!=?|%in%|%%|%/%|.", re.DOTALL)
# Python's & and | bind more tightly than a comparison. Its words bind as R's signs do.
_IN_CALLS = {
    "&": " and ", "&&": " and ", "|": " or ", "||": " or ", "!": " not ", "%in%": " in ", "%%": "%",
    "%/%": "//", "TRUE": "True", "FALSE": "False",
}  # fmt: skip
# To Python, "as" is a keyword.
_CONVERSIONS = {
    "as.factor(": "factor(",
    "as.character(": "factor(",
    "as.numeric(": "I(",
    "as.integer(": "trunc(",
}
_PACKAGES = ("base::", "stats::", "splines::")
_SPLINE = "Write a natural spline as cr(age, df=3), or a B-spline as bs(age, df=4)."
_ADVICE = {
    r"\b(ns|rcs|s|pb|cs|pspline|lo)\(": _SPLINE,
    r"\bcut2?\(": "Write one term for each cut, as I(age > 60) + I(age > 70).",
    r"\b(offset|weights)\(": "The models take no offset or weights. Enter the column as a term.",
    r"\binteraction\(": "Write an interaction as a * b.",
    r"\b(strata|cluster|random|re|frailty)\(": "Write factor(site), or (1 | site) for random effects.",
    r"\b(as\.)?ordered\b": "Write factor(x) for its levels, or poly(x, 2) for a trend.",
    r"\braw ?=": "Write raw powers as age + I(age^2).",
    r"\b(scale|center) ?=": "Write center(x) to centre, or scale(x) to standardise.",
    r"\blabels ?=": "Leave labels out: a level is named by its value.",
    r"= ?\d+:\d+": "List the values, as c(1, 2, 3).",
    r"\b\d+L\b": "Write the number without its L.",
    r"\bis\.na\(": "A covariate cannot be missing. Fill it in, and add a 0/1 column for the gaps.",
    r"\b(mean|median|sd)\(": "Write center(x) or scale(x), or give the number itself, as I(age - 65).",
    r"\b(min|max)\(": "Write pmin(x, 10) or pmax(x, 0).",
    r"\$|\[\[": "Write a column by its name alone, as age.",
    r"(^|[ +*(])\.($|[ +*^)])": "A dot does not stand for the other columns. List them, as age + sex.",
    r"\|\|": "Write (1 + x | site) with one bar, and set correlated to false.",
    r"\b(I|C|factor|log|poly) +\(": "Write a call with no space before its bracket, as I(age^2).",
    r"[&!<>]|==": "Put a condition inside I(), as I(age > 60 & sex == 'F').",
}


def masked(text: str) -> str:
    """`text` with all that is quoted blanked out, so that its punctuation is not taken for operators."""
    return QUOTED.sub(lambda match: "_" * len(match[0]), text)


def as_python(formula: str) -> str:
    """`formula` with R's operators respelt inside its calls. Outside them, | and %in% join terms."""
    calls: list[bool] = []
    pieces = []
    for token in _TOKEN.findall(formula):
        if token == "{" or token.endswith("("):
            calls.append(token != "(")
        elif token in (")", "}"):
            calls = calls[:-1]
        elif token in _PACKAGES:
            continue
        token = _CONVERSIONS.get(token, token)
        # R's ^ is a power. Python's binds more loosely than +.
        pieces.append("**" if token == "^" else _IN_CALLS.get(token, token) if any(calls) else token)
    return "".join(pieces)


def advice(text: str) -> str | None:
    """The spelling that works, for an R habit in `text` that does not."""
    return next((words for habit, words in _ADVICE.items() if re.search(habit, masked(text))), None)
