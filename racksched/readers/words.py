"""What a heading, a comment or a row's label means."""

import re
import unicodedata
from enum import Enum, auto
from functools import cache, lru_cache

from racksched.readers import vocabulary as v

_CAMEL = re.compile(r"(?<=[a-z]{2})(?=[A-Zμ])|(?<=[A-Z]{2})(?=[A-Z][a-z])|(?<=\bt)(?=[A-Z])")
# What is left of µs after a wrong code page.
_BROKEN_MICRO = re.compile(r"(?:[ÂÎ][μ¼]|Î1.4|[?\ufffd]+|\\mu ?)(?=s)")
_UNSPACED = "\u1100-\u11ff\u3040-\u30ff\u4e00-\u9fff\uac00-\ud7af"
_WORD = re.compile(rf"%ile|%|μ?[{_UNSPACED}]+|[^\W\d_{_UNSPACED}]+")
_RANK = re.compile(
    r"(?P<p>[pq])?[ _]?(?P<number>[0-9]{1,8}(?:[.,_][0-9]{1,12})?) ?"
    r"(?P<mark>%|th|st|nd|rd)?[ .]*(?P<word>[^\W\d]*)[:=]?"
)


class Role(Enum):
    SERVICE = auto()
    DURATION = auto()
    TIME = auto()  # which may be the time of day
    VALUE = auto()
    LOWER = auto()
    UPPER = auto()
    CLOCK = auto()
    COUNT = auto()
    COUNT_OR_INDEX = auto()
    SHARE = auto()
    CUMULATIVE = auto()
    CUMULATIVE_COUNT = auto()
    PERCENTILE = auto()
    TAIL = auto()
    UNIT = auto()
    OTHER = auto()
    UNKNOWN = auto()


class Summary(Enum):
    TOTAL = auto()
    MEAN = auto()
    COUNT = auto()
    RANK = auto()  # a percentile, or the least or greatest
    STATISTIC = auto()


def _fold(text: str) -> str:
    plain = unicodedata.normalize("NFKD", text.casefold())
    plain = re.sub("[\u0300-\u036f]", "", plain).translate({0x142: "l", 0x131: "i"})
    return unicodedata.normalize("NFC", plain)


@lru_cache(maxsize=4096)
def words_of(text: str) -> tuple[str, ...]:
    spaced = _CAMEL.sub(" ", _BROKEN_MICRO.sub("μ", text[:400]))
    found: list[str] = []
    for word in _WORD.findall(_fold(re.sub("['\u2019]s\\b", "", spaced))):
        glued = re.fullmatch(r"(.+?)(?:in)?([nuμm]s|[num]?secs?|(?:nano|micro|milli)\w*)", word)
        stem = glued and not _unit(word) and _is(glued[1], v.SERVICE, v.DURATION, v.TIME)
        found += glued.groups() if glued and stem and word != "times" else [word]
    return tuple(found)


@cache
def _pattern(listed: str) -> re.Pattern[str]:
    def one(word: str) -> str:
        # Languages that have no spaces match anywhere in a run of their letters.
        starred = f"*{word}*" if re.search(f"[{_UNSPACED}]", word) else word
        return ".*".join(map(re.escape, _fold(starred).split("*")))

    return re.compile("|".join(map(one, listed.split())))


def _is(word: str, *lists: str) -> bool:
    return any(_pattern(listed).fullmatch(word) for listed in lists)


def has_word(text: str, *lists: str) -> bool:
    """Whether any word of `text` is in one of these lists from `vocabulary`."""
    return any(_is(word, *lists) for word in words_of(text))


def _unit(word: str) -> str | None:
    return next((unit for unit, listed in v.UNITS.items() if _is(word, listed)), None)


@lru_cache(maxsize=4096)
def unit_named(text: str) -> str | None:
    """The unit that is the whole of `text`, as in a cell."""
    words = [word for word in words_of(text) if word not in ("in", "en", "em")]
    if len(words) != 1 or re.search("[0-9]", text):
        return None
    return "min" if words[0] == "min" else _unit(words[0])


def unit_in_heading(heading: str) -> str | None:
    if re.search(r"[(\[]min[)\]]", heading.lower()):
        return "min"
    units = [unit for word in words_of(heading) if (unit := _unit(word))]
    # The s of "latency(s) in ms" is a plural.
    return next((unit for unit in reversed(units) if unit != "s"), "s" if units else None)


def is_in_strange_unit(heading: str) -> bool:
    """Cycles, or a multiple such as (100 ns)."""
    multiple = re.search(r"(?:[(\[]|\bin |\b[x×]) ?[x×]?(?!1 ?[^\d.,e/])[0-9]", heading.lower())
    strange = any(_is(word, v.NO_UNITS_OF_TIME) for word in words_of(heading))
    return bool(multiple) if unit_in_heading(heading) else strange


def units_in_prose(text: str) -> set[str]:
    """Those of "times in ns" and "unit: ms", but not of "a 30 s run" or "requests per second"."""
    found = set()
    for clause in re.split(r"[,;]|\. | and ", text):
        about_times = any(_is(word, v.SERVICE, v.DURATION, v.UNIT) for word in words_of(clause))
        if not about_times and any(_is(word, v.CLOCK) for word in words_of(clause)[:2]):
            continue
        clause = re.sub(r"(?i)(?:\b[0-9.]+[ -]?|\bper |\b(?:req\w*|ops|\w?b)/)[^\W\d]+", "", clause)
        words = words_of(clause)
        for before, word in zip(("", *words), words, strict=False):
            if unit := _unit(word):
                announced = before in ("in", "en", "em", "в", "w", "i") or _is(
                    before, v.UNIT, v.SERVICE, v.DURATION, v.TIME, v.VALUE
                )
                bracketed = re.search(rf"(?:(?<!\w)|(?=..[^)]))[(\[]{word}[)\]]", _fold(clause))
                everyday = word in ("s", "us", "ms", "с", "sec", "second", "micro", "nano")  # noqa: RUF001
                last = word == words[-1] and (about_times or len(words) == 1)
                if announced or bracketed or last or not everyday:
                    found.add(unit)
    return found


@lru_cache(maxsize=4096)
def role_of(heading: str) -> Role:
    words = words_of(heading)
    unit = unit_in_heading(heading)

    def has(*lists: str) -> bool:
        return any(_is(word, *lists) for word in words)

    def only(*lists: str) -> bool:
        return all(_is(word, *lists, v.FILLER, v.VALUE) for word in words)

    weights = (v.COUNT, v.COUNT_OR_INDEX, v.SHARE)
    timed = bool(unit) or has(v.SERVICE, v.DURATION, v.TIME)
    if heading.strip() == "#":
        return Role.COUNT_OR_INDEX
    if heading.startswith("1/"):
        return Role.OTHER
    if has(v.TAIL) or re.match(r"(?i)1 ?- ?cdf|p ?\(\w+ ?>", heading):
        return Role.TAIL
    if has(v.CUMULATIVE) or re.match(r"(?i)f\(\w\)|pr? ?\(\w+ ?[<≤]", heading):
        if unit:
            return Role.CLOCK
        counts = has(v.COUNT, v.COUNT_OR_INDEX) or "cumcount" in words
        return Role.CUMULATIVE_COUNT if counts and not has(v.SHARE) else Role.CUMULATIVE
    if not unit:
        if has(v.PERCENTILE) and not re.search("[0-9]", heading):
            return Role.PERCENTILE
        if has(v.UNIT):
            return Role.UNIT
        if has(*weights) and only(*weights, v.DURATION):
            if has(v.SHARE) and not timed:
                return Role.SHARE
            if has(v.COUNT) or sum(_is(word, v.COUNT_OR_INDEX) for word in words[:3]) > 1:
                return Role.COUNT
            if not timed:
                return Role.COUNT_OR_INDEX
    for role, edge in ((Role.LOWER, v.LOWER), (Role.UPPER, v.UPPER)):
        bare = [word for word in words if not _unit(word) and word not in ("bound", "edge")]
        if has(edge) and all(_is(word, edge, v.VALUE, v.DURATION) for word in bare):
            return role if has(v.VALUE) or not has(v.CLOCK) else Role.CLOCK
    if words and _is(words[-1], "id idx index code port bytes size rate") and not unit:
        return Role.OTHER
    if has(v.CLOCK) and (not has(v.DURATION) or has("timestamp* since")):
        return Role.CLOCK
    if re.search(r"(?i)(?:\bper[ _]|_per_|(?:req\w*|ops|b|bytes)/)s", heading):
        return Role.OTHER
    for role, listed in ((Role.SERVICE, v.SERVICE), (Role.DURATION, v.DURATION)):
        if has(listed):
            return role
    if timed:
        return Role.TIME
    if has(v.OTHER):
        return Role.OTHER
    return Role.VALUE if has(v.VALUE) and only() else Role.UNKNOWN


def familiarity(text: str) -> int:
    """How many words beyond ASCII are known, which tells one code page from another."""
    words = {word for word in re.findall(r"[^\W\d_]+", text) if not word.isascii()}
    return sum(role_of(word) != Role.UNKNOWN or bool(summary_of(word)) for word in words)


@lru_cache(maxsize=4096)
def rank_of(label: str) -> float | None:
    """The share of requests at or below a label such as p99.9, p999, 50%, 75th or max."""
    if label.replace(".", "").isdigit():
        return None
    if match := _RANK.fullmatch(_fold(label.strip())):
        named = _is(match["word"], v.PERCENTILE)
        if not (match["p"] or match["mark"] or named) or (match["word"] and not named):
            return None
        digits = re.sub("[,_]", ".", match["number"])
        if match["p"] and re.fullmatch("99[0-9]+", digits):
            return float(f"0.{digits}")
        share = float(digits) / (1 if match["p"] == "q" and float(digits) <= 1 else 100)
        return share if share <= 1 else None
    words = _telling_words(label)
    for share, listed in ((0.0, v.MINIMUM), (0.5, v.MEDIAN), (1.0, v.MAXIMUM)):
        if len(words) == 1 and _is(words[0], listed):
            return share
    return None


def _telling_words(label: str) -> list[str]:
    if len(label) > 40 or re.search(r"[0-9/]", label):
        return []
    idle = (v.SUMMARY_FILLER, v.SERVICE, v.DURATION, v.TIME, "of de value")
    return [word for word in words_of(label) if not (_is(word, *idle) or _unit(word))]


@lru_cache(maxsize=4096)
def summary_of(label: str) -> Summary | None:
    """What kind of summary a row with this label is, if any."""
    if rank_of(label) is not None:
        return Summary.RANK
    if not (words := _telling_words(label)):
        return None
    if all(_is(word, v.MEAN) for word in words):
        return Summary.MEAN
    counts = (v.COUNT, "n number samples requests nombre")
    if all(_is(word, *counts) for word in words):
        return Summary.COUNT
    # A pivot table's subtotal follows its group's name.
    if all(_is(word, v.TOTAL, *counts) for word in words) or label.lower().endswith(" total"):
        return Summary.TOTAL
    statistic = all(_is(word, v.STATISTIC, v.MEAN) for word in words) and words != ["type"]
    return Summary.STATISTIC if statistic else None


def is_surely_summary(label: str) -> bool:
    """Unlike count or max, which may be the name of an operation."""
    median = rank_of(label) == 0.5 and label[:1].isalpha() and not label[-1:].isdigit()
    return median or summary_of(label) in (Summary.TOTAL, Summary.MEAN)
