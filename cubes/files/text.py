"""Text from bytes, in whichever encoding it was saved."""

import codecs
import logging
import re
import unicodedata

from cubes.errors import InputError

log = logging.getLogger(__name__)

_MARKS = {  # UTF-32's marks begin as UTF-16's do, so they come first.
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_WESTERN = ("àâçéèêëîïôœùûü", "äöüßé", "áéíñóúü", "áàâãçéêíóôõú", "àèéìòù", "åäæöøé")
_ALPHABETS = {  # A few accents are too little for statistics, but they come from one language.
    "cp1252": _WESTERN,
    "cp1250": ("áäčďéěíľňóôřšťúůýž", "ąćęłńóśźż", "áéíóöőúüű", "ăâîşţ", "čćđšž"),
    "cp1254": ("çğıİöşü",),
    "mac_roman": _WESTERN,
    "cp850": _WESTERN,
}
_COMMONEST_LETTERS = {  # They make up over half of any text in the script.
    "cp1251": "оеаинтсрвлкі",
    "cp1253": "αάοόιίετσνηρ",
    "cp1256": "اليمونرتبة",
    "cp874": "านรอกเงมยว่้",
}
_COMMON_CHARACTERS = {  # Each standard has a block of everyday ones. The narrowest comes first.
    "cp949": rb"[\xb0-\xc8][\xa1-\xfe]",
    "gb18030": rb"[\xb0-\xd7][\xa1-\xfe]",
    "cp932": rb"[\x81-\x83\x88-\x98].",
    "big5": rb"[\xa4-\xc6].",
}
_SIGNS = "°º²€£§©µ×\u00a0\u2013\u2014\u2018\u2019“”„«»…"  # noqa: RUF001
_FOREIGN_WORD = re.compile(rb"(?<![A-Za-z])[A-Za-z]*[\x80-\xff][\x40-\x7b\x7d-\xff]*")
_BLOCK = 2**24


def decode(content: bytes, source: str, encoding: str | None = None) -> str:
    """The text of a file. A byte-order mark counts before `encoding`."""
    encoding = marked_encoding(content) or encoding or guess_encoding(content, source)
    try:
        return content.decode(encoding).lstrip("\ufeff").rstrip("\x1a\0")
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{source}, line {line}, is not {encoding} text. Correct `encoding`, or save the "
            "file as UTF-8."
        ) from None


def marked_encoding(content: bytes) -> str | None:
    """The encoding that a byte-order mark shows, or the zero bytes of UTF-16."""
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    even, odd = content[0:400:2].count(0), content[1:400:2].count(0)
    if max(even, odd) > len(content[:400]) / 4 > 8 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def is_utf8(content: bytes | memoryview) -> bool:
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        for start in range(0, len(content), _BLOCK):
            decoder.decode(bytes(content[start : start + _BLOCK]))
        decoder.decode(b"", final=True)
    except UnicodeDecodeError:
        return False
    return True


def guess_encoding(content: bytes, source: str) -> str:
    """UTF-8, or else the code page in which the words make sense, with a warning that shows it."""
    if is_utf8(content):
        return "utf-8"
    words = list(dict.fromkeys(_FOREIGN_WORD.findall(content)))[:2000]
    if any(re.search(rb"[A-Za-z][\xc3-\xc5]", word) and is_utf8(word) for word in words):
        line = content.decode(errors="replace").partition("\ufffd")[0].count("\n") + 1
        raise InputError(f"{source} is UTF-8, but line {line} is not. Retype that line's accents.")
    sample, shown = b" ".join(words), b", ".join(words[:3])
    if encoding := _latin_page(sample) or _other_page(sample):
        log.warning(
            "%s is not UTF-8 and was read as %s, which gives %r. If that is wrong, set `encoding`.",
            *(source, encoding, shown.decode(encoding, "replace")[:60]),
        )
        return encoding
    readings = (
        f"{page} gives {shown.decode(page)[:30]!r}"
        for page in ("cp1252", *_COMMONEST_LETTERS, *_COMMON_CHARACTERS)
        if _read(sample, page)
    )
    raise InputError(
        f"{source} is not UTF-8, and its code page is unclear ({'; '.join(readings) or 'none fits'}"
        "). Set `encoding`, or save the file as UTF-8."
    )


def _read(sample: bytes, encoding: str) -> str:
    try:
        return sample.decode(encoding)
    except UnicodeDecodeError:
        return ""


def _latin_page(sample: bytes) -> str | None:
    if len(re.findall(rb"[\x80-\xff]{4}", sample)) > sample.count(b" ") / 10:
        return None  # Accents come singly or in pairs; other scripts fill whole words.
    any_western = {"cp1252": ("".join(_WESTERN) + "ÿ",)}
    for page, alphabets in (*_ALPHABETS.items(), *any_western.items()):
        text = _read(sample, page)
        # Within a word, a sign or a capital is a letter of some other code page.
        if not text or re.search(r"[a-z][À-ÖØ-Þ°²€£§©µ“”„«»…][a-z]", text):
            continue
        letters = {c for c in text if not c.isascii() and c not in _SIGNS}
        if any(letters <= set(alphabet + alphabet.upper()) for alphabet in alphabets):
            return page
    return None


def _other_page(sample: bytes) -> str | None:
    """The code page in which the sample is the everyday letters of one script, if there is one."""
    shares = {page: _share_of_commonest(sample, page) for page in _COMMONEST_LETTERS}
    second, best = sorted(shares.values())[-2:]
    fitting = [page for page in _COMMON_CHARACTERS if _is_everyday(sample, page)]
    if best >= max(0.5, second + 0.15) and not fitting:
        return max(shares, key=shares.__getitem__)
    # A few characters fall into a narrower block by chance.
    needed = 4 if len(fitting) == 1 else 8
    if fitting and len(set(_letters(_read(sample, fitting[0])))) >= needed:
        return fitting[0]
    return None


def _letters(text: str) -> list[str]:
    return [c for c in text if not c.isascii() and c not in _SIGNS]


def _share_of_commonest(sample: bytes, page: str) -> float:
    text = _read(sample, page)
    letters = _letters(text.lower())
    if len(letters) < 8 or any(unicodedata.category(c)[0] not in "LM" for c in letters):
        return 0
    if not all(word[1:] == word[1:].lower() or word.isupper() for word in text.split()):
        return 0
    return sum(c in _COMMONEST_LETTERS[page] for c in letters) / len(letters)


def _is_everyday(sample: bytes, page: str) -> bool:
    if page == "big5" and not re.search(rb"[\xa4-\xc6][\x40-\x7e]", sample):
        return False  # Only such pairs tell Big5 from the others.
    letters = [c for c in _letters(_read(sample, page)) if c > "\u024f"]  # Past Latin.
    common = sum(bool(re.fullmatch(_COMMON_CHARACTERS[page], c.encode(page))) for c in letters)
    return common > (0.99 if page == "cp949" else 0.8) * len(letters)
