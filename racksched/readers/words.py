"""Says what a heading, a comment or a row's label means.

Text is first cut into plain lower-case words, so `latencyMs`, `Latency (ms)` and `latency_ms` are
alike. The words are then looked up in `vocabulary`.
"""

import re
import unicodedata
from enum import Enum, auto
from functools import cache, lru_cache

from racksched.readers import vocabulary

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
    """What a heading says that its column holds."""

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
    """What a row that sums up other rows gives."""

    TOTAL = auto()
    MEAN = auto()
    COUNT = auto()
    RANK = auto()  # a percentile, or the least or greatest
    STATISTIC = auto()


def _fold(text: str) -> str:
    """Lower-case text and drop its accents."""
    plain = unicodedata.normalize("NFKD", text.casefold())
    plain = re.sub("[\u0300-\u036f]", "", plain).translate({0x142: "l", 0x131: "i"})
    return unicodedata.normalize("NFC", plain)


@lru_cache(maxsize=4096)
def words_of(text: str) -> tuple[str, ...]:
    """Cut text into folded words. A unit is parted from its word, as in `latencyms`."""
    spaced = _CAMEL.sub(" ", _BROKEN_MICRO.sub("μ", text[:400]))
    found: list[str] = []
    for word in _WORD.findall(_fold(re.sub("['\u2019]s\\b", "", spaced))):
        glued = re.fullmatch(r"(.+?)(?:in)?([nuμm]s|[num]?secs?|(?:nano|micro|milli)\w*)", word)
        stem = (
            glued
            and not _unit(word)
            and _is(glued[1], vocabulary.SERVICE, vocabulary.DURATION, vocabulary.TIME)
        )
        found += glued.groups() if glued and stem and word != "times" else [word]
    return tuple(found)


@cache
def _pattern(listed: str) -> re.Pattern[str]:
    """A pattern that matches any word of a list from `vocabulary`."""

    def one(word: str) -> str:
        # Languages that have no spaces match anywhere in a run of their letters.
        starred = f"*{word}*" if re.search(f"[{_UNSPACED}]", word) else word
        return ".*".join(map(re.escape, _fold(starred).split("*")))

    return re.compile("|".join(map(one, listed.split())))


def _is(word: str, *lists: str) -> bool:
    """Whether `word` is in any of these lists."""
    return any(_pattern(listed).fullmatch(word) for listed in lists)


def has_word(text: str, *lists: str) -> bool:
    """Whether any word of `text` is in one of these lists from `vocabulary`."""
    return any(_is(word, *lists) for word in words_of(text))


def _unit(word: str) -> str | None:
    return next((unit for unit, listed in vocabulary.UNITS.items() if _is(word, listed)), None)


@lru_cache(maxsize=4096)
def unit_named(text: str) -> str | None:
    """Return the unit that is the whole of `text`, as in a cell, or None."""
    words = [word for word in words_of(text) if word not in ("in", "en", "em")]
    if len(words) != 1 or re.search("[0-9]", text):
        return None
    return "min" if words[0] == "min" else _unit(words[0])


def unit_in_heading(heading: str) -> str | None:
    """Return the unit of time that a heading mentions, or None."""
    if re.search(r"[(\[]min[)\]]", heading.lower()):
        return "min"
    units = [unit for word in words_of(heading) if (unit := _unit(word))]
    # The s of "latency(s) in ms" is a plural.
    return next((unit for unit in reversed(units) if unit != "s"), "s" if units else None)


def is_in_strange_unit(heading: str) -> bool:
    """Whether a heading gives cycles, or a multiple such as (100 ns)."""
    multiple = re.search(r"(?:[(\[]|\bin |\b[x×]) ?[x×]?(?!1 ?[^\d.,e/])[0-9]", heading.lower())
    strange = any(_is(word, vocabulary.NO_UNITS_OF_TIME) for word in words_of(heading))
    return bool(multiple) if unit_in_heading(heading) else strange


def units_in_prose(text: str) -> set[str]:
    """Return the units of "times in ns" and "unit: ms", but not that of "a 30 s run"."""
    found = set()
    for clause in re.split(r"[,;]|\. | and ", text):
        about_times = any(
            _is(word, vocabulary.SERVICE, vocabulary.DURATION, vocabulary.UNIT)
            for word in words_of(clause)
        )
        if not about_times and any(_is(word, vocabulary.CLOCK) for word in words_of(clause)[:2]):
            continue
        clause = re.sub(r"(?i)(?:\b[0-9.]+[ -]?|\bper |\b(?:req\w*|ops|\w?b)/)[^\W\d]+", "", clause)
        words = words_of(clause)
        for before, word in zip(("", *words), words, strict=False):
            if unit := _unit(word):
                announced = before in ("in", "en", "em", "в", "w", "i") or _is(
                    before,
                    vocabulary.UNIT,
                    vocabulary.SERVICE,
                    vocabulary.DURATION,
                    vocabulary.TIME,
                    vocabulary.VALUE,
                )
                bracketed = re.search(rf"(?:(?<!\w)|(?=..[^)]))[(\[]{word}[)\]]", _fold(clause))
                everyday = word in ("s", "us", "ms", "с", "sec", "second", "micro", "nano")  # noqa: RUF001
                last = word == words[-1] and (about_times or len(words) == 1)
                if announced or bracketed or last or not everyday:
                    found.add(unit)
    return found


@lru_cache(maxsize=4096)
def role_of(heading: str) -> Role:
    """Judge a heading. The tests run from the most specific words to the vaguest."""
    words = words_of(heading)
    unit = unit_in_heading(heading)

    def has(*lists: str) -> bool:
        return any(_is(word, *lists) for word in words)

    def only(*lists: str) -> bool:
        return all(_is(word, *lists, vocabulary.FILLER, vocabulary.VALUE) for word in words)

    weights = (vocabulary.COUNT, vocabulary.COUNT_OR_INDEX, vocabulary.SHARE)
    timed = bool(unit) or has(vocabulary.SERVICE, vocabulary.DURATION, vocabulary.TIME)
    if heading.strip() == "#":
        return Role.COUNT_OR_INDEX
    if heading.startswith("1/"):
        return Role.OTHER
    if has(vocabulary.TAIL) or re.match(r"(?i)1 ?- ?cdf|p ?\(\w+ ?>", heading):
        return Role.TAIL
    if has(vocabulary.CUMULATIVE) or re.match(r"(?i)f\(\w\)|pr? ?\(\w+ ?[<≤]", heading):
        if unit:
            return Role.CLOCK
        counts = has(vocabulary.COUNT, vocabulary.COUNT_OR_INDEX) or "cumcount" in words
        return Role.CUMULATIVE_COUNT if counts and not has(vocabulary.SHARE) else Role.CUMULATIVE
    if not unit:
        if has(vocabulary.PERCENTILE) and not re.search("[0-9]", heading):
            return Role.PERCENTILE
        if has(vocabulary.UNIT):
            return Role.UNIT
        if has(*weights) and only(*weights, vocabulary.DURATION):
            if has(vocabulary.SHARE) and not timed:
                return Role.SHARE
            if (
                has(vocabulary.COUNT)
                or sum(_is(word, vocabulary.COUNT_OR_INDEX) for word in words[:3]) > 1
            ):
                return Role.COUNT
            if not timed:
                return Role.COUNT_OR_INDEX
    for role, edge in ((Role.LOWER, vocabulary.LOWER), (Role.UPPER, vocabulary.UPPER)):
        bare = [word for word in words if not _unit(word) and word not in ("bound", "edge")]
        if has(edge) and all(
            _is(word, edge, vocabulary.VALUE, vocabulary.DURATION) for word in bare
        ):
            return role if has(vocabulary.VALUE) or not has(vocabulary.CLOCK) else Role.CLOCK
    if words and _is(words[-1], "id idx index code port bytes size rate") and not unit:
        return Role.OTHER
    if has(vocabulary.CLOCK) and (not has(vocabulary.DURATION) or has("timestamp* since")):
        return Role.CLOCK
    if re.search(r"(?i)(?:\bper[ _]|_per_|(?:req\w*|ops|b|bytes)/)s", heading):
        return Role.OTHER
    for role, listed in ((Role.SERVICE, vocabulary.SERVICE), (Role.DURATION, vocabulary.DURATION)):
        if has(listed):
            return role
    if timed:
        return Role.TIME
    if has(vocabulary.OTHER):
        return Role.OTHER
    return Role.VALUE if has(vocabulary.VALUE) and only() else Role.UNKNOWN


def familiarity(text: str) -> int:
    """Count the known words beyond ASCII, which tells the right code page from others."""
    words = {word for word in re.findall(r"[^\W\d_]+", text) if not word.isascii()}
    return sum(role_of(word) != Role.UNKNOWN or bool(summary_of(word)) for word in words)


@lru_cache(maxsize=4096)
def rank_of(label: str) -> float | None:
    """The share of requests at or below a label such as p99.9, p999, 50%, 75th or max."""
    if label.replace(".", "").isdigit():
        return None
    if match := _RANK.fullmatch(_fold(label.strip())):
        named = _is(match["word"], vocabulary.PERCENTILE)
        if not (match["p"] or match["mark"] or named) or (match["word"] and not named):
            return None
        digits = re.sub("[,_]", ".", match["number"])
        if match["p"] and re.fullmatch("99[0-9]+", digits):
            return float(f"0.{digits}")
        share = float(digits) / (1 if match["p"] == "q" and float(digits) <= 1 else 100)
        return share if share <= 1 else None
    words = _telling_words(label)
    for share, listed in (
        (0.0, vocabulary.MINIMUM),
        (0.5, vocabulary.MEDIAN),
        (1.0, vocabulary.MAXIMUM),
    ):
        if len(words) == 1 and _is(words[0], listed):
            return share
    return None


def _telling_words(label: str) -> list[str]:
    """A label's words, less those that any label might have, such as a unit."""
    if len(label) > 40 or re.search(r"[0-9/]", label):
        return []
    idle = (
        vocabulary.SUMMARY_FILLER,
        vocabulary.SERVICE,
        vocabulary.DURATION,
        vocabulary.TIME,
        "of de value",
    )
    return [word for word in words_of(label) if not (_is(word, *idle) or _unit(word))]


@lru_cache(maxsize=4096)
def summary_of(label: str) -> Summary | None:
    """What kind of summary a row with this label is, if any."""
    if rank_of(label) is not None:
        return Summary.RANK
    if not (words := _telling_words(label)):
        return None
    if all(_is(word, vocabulary.MEAN) for word in words):
        return Summary.MEAN
    counts = (vocabulary.COUNT, "n number samples requests nombre")
    if all(_is(word, *counts) for word in words):
        return Summary.COUNT
    # A pivot table's subtotal follows its group's name.
    if all(_is(word, vocabulary.TOTAL, *counts) for word in words) or label.lower().endswith(
        " total"
    ):
        return Summary.TOTAL
    statistic = all(
        _is(word, vocabulary.STATISTIC, vocabulary.MEAN) for word in words
    ) and words != ["type"]
    return Summary.STATISTIC if statistic else None


def is_surely_summary(label: str) -> bool:
    """Whether a label must be a summary. Count or max may instead name an operation."""
    median = rank_of(label) == 0.5 and label[:1].isalpha() and not label[-1:].isdigit()
    return median or summary_of(label) in (Summary.TOTAL, Summary.MEAN)
