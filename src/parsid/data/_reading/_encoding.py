"""Which encoding a text file has."""

import codecs
import re
from functools import partial
from pathlib import Path

from parsid._errors import ParsidError
from parsid.data._reading._options import Options, option

_BLOCK_BYTES = 2**20
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16, whose mark it starts with
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_CODE_PAGES = (
    "cp1252",
    "cp1250",
    "cp1251",
    "cp932",
    "gb18030",
    "cp949",
    "cp950",
    "cp1253",
    "cp1254",
    "cp1255",
    "cp1256",
)
_OLD_CODE_PAGES = ("cp850", "mac_roman", "cp866", "koi8_r", "iso8859_2", "iso8859_15")
_LETTERS = {  # the commonest first
    "cp1251": "оеаинтсрвлкмдпуяыьгзбчйхжшюцщэфіъёїєґў",
    "cp1255": "יוהלארמתבשנעםדקחפסכגטצןזךףץ",
    "cp1253": "αοτιενρσκημπυςλίόάέδγήωθχύφώβξζψϊϋΐΰ",
    "cp1256": "اليمونرتبةعدسفهقكأحجشطصىخإضزذثغءئظآؤ",
}
_CASELESS = ("cp1255", "cp1256")  # read as another alphabet, their words never open with a capital


def find_encoding(path: Path, options: Options) -> tuple[str, bool]:
    """Return the encoding, and whether it is a guess."""
    with path.open("rb") as file:
        start = file.read(2**16)
        marked = next((name for mark, name in _MARKS.items() if start.startswith(mark)), None)
        if marked or options.encoding:
            return marked or str(options.encoding), False
        for offset, name in enumerate(("utf-16-be", "utf-16-le")):
            if start[offset::2].count(0) > len(start) / 4 > 4 * start[1 - offset :: 2].count(0):
                return name, False
        if len(re.findall(rb"[\x00-\x08\x0e-\x19]", start.rstrip(b"\0"))) > len(
            start
        ) / 50 or not start.strip(b"\0"):
            raise ParsidError(
                "The file is not text, xlsx, MAT, npz, Parquet or lvm, or it is damaged. "
                f"Export it as CSV; if it is text, set {option('encoding')}."
            )
        file.seek(0)
        decoder = codecs.getincrementaldecoder("utf-8")()
        for block in iter(partial(file.read, _BLOCK_BYTES), b""):
            try:
                decoder.decode(block)
            except UnicodeDecodeError:
                return _code_page(start + block, options.names), True
    return "utf-8", False


def _alphabet(words: list[bytes]) -> str | None:
    """Return the code page in which ``words`` have the commonest letters, if they are words in any.

    A header is too short for a general detector, which takes one Russian word for Chinese.
    """
    scores = {}
    for page, letters in _LETTERS.items():
        spelt = [word.decode(page, errors="replace").lstrip("°№") for word in words]
        text = "".join(spelt).lower()
        if text and set(text) <= set(letters) and all(w.isupper() or w[1:] == w[1:].lower() for w in spelt):
            ranks = [letters.index(letter) for letter in text]
            scores[page] = sum(ranks) / len(ranks) + (
                0 if page in _CASELESS else 2 * all(map(str.islower, spelt))
            )
    return min(scores, key=scores.__getitem__, default=None)


def _code_page(sample: bytes, names: list[str]) -> str:
    """Digits are the same in every code page, so a wrong guess can spoil only names and units."""
    foreign = [name for name in names if not name.isascii()]
    for page in ("utf-8", *_CODE_PAGES, *_OLD_CODE_PAGES) if foreign else ():
        text = sample.decode(page, errors="replace").casefold()
        if all(name.casefold() in text for name in foreign):
            return page
    # Western text has lone accents and degree signs, too few for statistics. Other scripts fill whole words.
    lines = [line for line in sample.splitlines() if re.search(rb"[\x80-\xff]{4}", line)]
    if lines and (alphabet := _alphabet(re.findall(rb"[\x80-\xff]{2,}", b" ".join(lines[:100])))):
        return alphabet
    if lines:
        from charset_normalizer import from_bytes

        if best := from_bytes(b"\n".join(lines[:100]), cp_isolation=list(_CODE_PAGES)).best():
            return str(best.encoding)
    return "cp1252"
