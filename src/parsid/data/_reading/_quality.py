"""Which entries of a historian's column of quality mean that a value is bad."""

import re
from collections import Counter

from parsid.data._reading._spelling import STATES, is_missing
from parsid.data._reading._table import folded

_SAYS_GOOD = r"validity|(?:is\W*)?(?:good|valid)"
_SAYS_BAD = r"(?:is\W*)?(?:questionable|bad)"
QUALITY_NAME = re.compile(
    rf"{_SAYS_GOOD}|{_SAYS_BAD}|(?:opc|data)?\W*(?:quality|qualit[aä]t|status|integrity)\W*(?:code|flag)?|q"
)
_BAD_WORD = re.compile(r"bad|uncertain|questionable|fail|error|fault|invalid|stale|not |schlecht|unsicher")
_OPC_GOOD = range(192, 256)
_PROFIBUS_GOOD = range(128, 256)
_UA_NOT_GOOD = 2**30


def bad_codes(name: str, uses: Counter[str]) -> set[str]:
    """Return the bad ones among the entries that are in ``uses``, of a column called ``name``."""
    numbers: dict[str, float] = {}
    for text in uses:
        if re.fullmatch(r"-?\d{1,18}(?:[.,]0*)?|0x[\da-f]{1,16}", word := text.casefold()):
            numbers[text] = int(word, 16) if "x" in word else int(re.split("[.,]", word)[0])
        elif word in ("true", "false"):
            numbers[text] = STATES[word]
    words = {text for text in uses if text not in numbers}
    bad = {text for text in words if _BAD_WORD.search(text.casefold()) or (" " in text and is_missing(text))}
    seen = set(numbers.values())
    good: range | set[float]
    if re.fullmatch(_SAYS_GOOD, folded(name)):
        good = {1}
    elif re.fullmatch(_SAYS_BAD, folded(name)) or any(abs(code) >= _UA_NOT_GOOD for code in seen):
        good = {0}
    elif any(code in _OPC_GOOD for code in seen):
        good = _OPC_GOOD
    elif any(code in _PROFIBUS_GOOD for code in seen) and 128 in seen:
        good = _PROFIBUS_GOOD
    else:  # 0, 1 and 100 each mean good to some system, but most values are good in any
        good = {numbers[max(numbers, key=uses.__getitem__)]} if numbers else set()
    return bad | {text for text, code in numbers.items() if code not in good}
