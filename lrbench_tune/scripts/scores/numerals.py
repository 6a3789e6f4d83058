"""Parses numbers in text, and notices when one may not be the one meant."""

import math
import re

NUMBER = (
    r"[-+]?(?:(?i:nan|inf(?:inity)?)\b|(?:[1-9]\d{0,2}(?:,\d{3})+(?!\d)|\d+|(?=\.\d))(?:\.\d+|\.(?=[eE]))?"
    r"(?:[eE][-+]?\d+)?)"
)
VALUE = rf"{NUMBER}(?:\s?/\s?{NUMBER}|,\d+)?"
# After a number, as in `87.5 (75.1)` and `0.5 -> 0.4`.
_RIVAL = re.compile(rf"%?\s*(?:\(\s*(?i:avg|average|mean)?[:= ]*({NUMBER})%?\s*\)|(?:-+>|→|:)\s*{NUMBER})")
_AFTER_A_COUNTER = re.compile(r"[,;\s]\s*[-+]?\d*\.\d")
_WITH_A_COMMA = re.compile(r"[-+]?(?:\d{1,3}(?:[.\s]\d{3})+|\d+),\d+(?:[eE][-+]?\d+)?\s?%?")
_ALONE = re.compile(rf"(?<![\w@.]){NUMBER}")


def value_of(text: str) -> float | None:
    """Return the number in a text, or None. `9900/10000` is a share of examples; any other pair is ambiguous."""
    hits, _, examples = (part.strip() for part in text.strip().removesuffix("%").partition("/"))
    if hits.isdecimal() and examples.isdecimal() and 0 < int(examples) >= int(hits):
        return int(hits) / int(examples)
    if examples or not re.fullmatch(rf"{NUMBER}\.?", hits):
        return None
    return float(hits.replace(",", "").removesuffix("."))


def with_decimal_points(cells: list[str]) -> list[str]:
    """Return a row's cells with decimal commas as points, unless a point in the row shows that they mark thousands."""
    commas = [cell for cell in cells if _WITH_A_COMMA.fullmatch(cell)]
    has_points = any("." in cell and value_of(cell) is not None for cell in cells if cell not in commas)
    if has_points and all(re.fullmatch(NUMBER, cell) for cell in commas):
        return cells
    return [re.sub(r"[.\s]", "", cell).replace(",", ".") if cell in commas else cell for cell in cells]


def has_rival(line: str, start: int, end: int, value: float) -> bool:
    """Return whether a number beside the one at that place may be meant instead. The same in per cent is none."""
    before, text, after = line[max(0, start - 40) : start].rstrip(), line[start:end], line[end : end + 80]
    if not math.isfinite(value):
        return False
    if before.endswith(("(", "[")):  # a counter, or the first of a list
        is_array = re.search(r"(tensor|array)\(\[?$", before) or after.startswith(".")
        is_counter = re.fullmatch(r"[\d/ ]+", text) and not is_array
        return bool(is_counter or re.match(rf"\.?[)\]]*[, ]\s*{NUMBER}", after))
    if text.isdecimal() and _AFTER_A_COUNTER.match(after):
        return True
    rival = _RIVAL.match(after)
    is_share = rival and rival[1] and "%" in rival[0][1:] and abs(float(rival[1].replace(",", "")) - 100 * value) <= 1
    return bool(rival and not is_share)


def skeleton(line: str) -> str:
    """Return a form of the line that is equal for lines that differ only in their numbers and their padding."""
    return "".join(_ALONE.sub("#", line).split())


def patterns_for(text: str) -> list[str]:
    """Suggest a pattern for each of the first two numbers after a label, which finds it however it is padded."""
    patterns, before, end = [], "", 0
    for number in list(re.finditer(r"(?<![\w@.])[-+]?\d*\.?\d+(?:[eE][-+]?\d+)?", text))[:2]:
        between = text[end : number.start()]
        pieces = [re.sub(r"([^\w@:=/,%-])", r"\\\1", piece) for piece in between.split()]
        if pieces:
            before += r"\s*".join(["", *pieces, ""] if end else [*pieces, ""])
        else:
            before += r"\s+"
        patterns.append(rf"{before}([-\d.e]+)")
        before, end = before + r"[-\d.e]+", number.end()
    return patterns
