"""Finding what looks like a unit in a title or a cell. `units` says what it means."""

import re
from collections.abc import Sequence

from .units import REMARK_WORDS, plain_unit

BRACKETS = re.compile(r"[(\uff08]([^()\uff08\uff09]*)[)\uff09]|\[([^][]*)\]")
_START, _END = r"(?<![^\W_])", r"(?![^\W_])"
_LENGTH = r"(?:kilo|centi|milli)?met(?:er|re)s?|km|cm|ft|feet|foot|yd|yards?|miles?|inch(?:es)?"
_TIME = r"(?:milli|micro|nano)?seconds|secs?|minutes|mins|hours|hrs|days|weeks|years"
_SPEED = r"kph|kmph|kmh|mph|mps|fps|fpm|kts?|knots?|bft|beaufort|[km]\.p\.[hs]\.?|knoten|nudos"
_SPEED += r"|n(?:oe|œ)uds"
THINGS = r"yard|foot|mile"  # which also name places
_SCALE = r"[x\u00d7] ?10+|(?:ten|tenth|hundredth)s of \w+"
_SHARE = r"pp[mbt]v?(?:[-*·. ]?m)?|percent|pct|(?:vol)?%(?:lel|vol|v/v)?"
_PER = (
    rf"(?:_per_| per |/)(?:{_TIME}|(?:s|second|min|minute|h|hr|hour|d|day|yr|year|l|mol|m\^?[3³]))"
)
# These are units wherever they stand. One that cannot be understood is then refused.
CERTAIN = re.compile(
    rf"(?i){_START}(?:[^\s_/]+{_PER}|(?:km|cm|m|ft)[_ .]?(?:h|s)\^?[-⁻][1¹]"
    r"|(?:km|cm|m|ft)_?(?:hr?|s|min)|c?m[2²]_?s|[^\s_]?g[_ ]?m\^?[-⁻]?[3³]"
    rf"|{_SPEED}|{_SHARE}|us[ _]?ft|ft[ _]?us|{_LENGTH}|{_TIME}|rad|radians|deg|degrees|gon"
    rf"|{_SCALE}){_END}|(?<![\w*])\* ?10+{_END}|(?<=[a-z]{{3}})[*/]10+{_END}"
)
# These are units only at the end.
LAST = re.compile(r"(?i)(?<=[_\s,/-])(?:mm|m|mi|nm|kn|s|us|ns|min|h|hr|d|yr)$")
ATTACHED = re.compile(rf"(?i)(?:(?<=speed)|(?<=spd)|(?<=^ws))(?:{_SPEED}|ms){_END}")
# Such as the 10 m at which a wind is measured, or the 5 minutes over which it is averaged.
MEASURE = re.compile(
    rf"(?i)(?:{_START}at[ _]|@ ?)?(?<![^\W_]|[.^-])\d+(?:[.,]\d+)?[ _-]?(?:m|{_LENGTH}|min|{_TIME})"
    rf"{_END}(?!/|_s)"
)
TRAILING_REMARKS = re.compile(rf"(?i)(?:(?:[_ ]s)?[\W_]+wvt|[\W_]+(?:{REMARK_WORDS}))+$")
CONCENTRATION = re.compile(r"pp[mbt]|g/(m\^3|l)$|mol/mol")


def split_units(title: str, is_unit_known: bool = False) -> tuple[str, list[str]]:
    """The title without them, and they. Its first word is a name, and never a unit.

    Where the unit is known, a last letter is no second one.
    """
    title = TRAILING_REMARKS.sub("", title[:1] + MEASURE.sub(" ", title[1:]).rstrip(" _"))
    found = [each for each in CERTAIN.finditer(title) if each.start()]
    found += ATTACHED.finditer(title)
    if not found and not is_unit_known:
        found += LAST.finditer(title)
    for each in sorted(found, key=lambda each: -each.start()):
        title = re.sub(r"(?i)[_\s]in[_\s]$", "", title[: each.start()]) + " " + title[each.end() :]
    return title.strip(" _-,/"), [each[0] for each in found]


def in_words(title: str) -> str:
    """With spaces where a title such as windSpeed has none."""
    return re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", title).strip()


def unit_in_free_title(title: str) -> str:
    """For a column that `columns` names, whose title may be in any style or language."""
    words = re.sub(rf"(?i)^({THINGS}|x10+)\b", "", in_words(title))
    found = split_units(f"_ {words}", is_unit_known=True)[1]
    in_other_script = rf"{_START}[^\W\d_a-zA-Z]{{1,3}}/\w{{1,3}}{_END}"
    found += re.findall(in_other_script, title)
    found += re.findall(rf"(?i)(?<=\s)['\"]$|{_START}(?:dms|ddm){_END}", title)
    return one_unit(found)


def looks_like_unit(text: str) -> bool:
    return bool(CERTAIN.fullmatch(text) or LAST.fullmatch(f" {text}", 1))


def is_concentration(text: str) -> bool:
    return bool(CONCENTRATION.search(plain_unit(text)))


def one_unit(texts: Sequence[str]) -> str:
    """If they differ, it is all of them, which no reader understands."""
    units = {plain_unit(text): text for text in reversed(texts)}
    remark = units.pop("", "")
    return " & ".join(reversed(units.values())) or next(filter(None, texts), remark)
