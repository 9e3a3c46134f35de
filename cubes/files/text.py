"""Text from bytes, in whichever encoding it was saved."""

import codecs
import logging
import re
import unicodedata

import charset_normalizer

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
_OTHER_SCRIPTS = ["cp1251", "gb18030", "cp932", "cp949", "big5", "cp1253", "cp1256", "cp874"]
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
    if any(len(word) > 4 and re.search(b"[a-z]{2}", word) and is_utf8(word) for word in words):
        raise InputError(f"{source} mixes UTF-8 with another `encoding`. Save all of it as UTF-8.")
    sample, shown = b" ".join(words), b", ".join(words[:3])
    if encoding := _latin_page(sample) or _other_page(sample):
        log.warning(
            "%s is not UTF-8 and was read as %s, which gives %r. If that is wrong, set `encoding`.",
            *(source, encoding, shown.decode(encoding, "replace")[:60]),
        )
        return encoding
    readings = (
        f"{page} gives {shown.decode(page)[:30]!r}"
        for page in ("cp1252", *_OTHER_SCRIPTS)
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
    """The one code page in which the sample is common letters of one script, if there is one."""
    fitting = [page for page in _OTHER_SCRIPTS if _is_ordinary(_read(sample, page), page)]
    if len(fitting) < 2:
        return next(iter(fitting), None)
    best = charset_normalizer.from_bytes(sample, cp_isolation=fitting).best()
    return best.encoding if best is not None and best.coherence > 0.5 else None


def _is_ordinary(text: str, page: str) -> bool:
    letters = [c for c in text if not c.isascii() and c not in _SIGNS]
    if not letters or any(unicodedata.category(c)[0] not in "LM" for c in letters):
        return False
    if re.search("[\uff61-\uff9f]", text):  # Half-width kana is how cp932 shows foreign bytes.
        return False
    if page in ("cp1251", "cp1253", "cp1256", "cp874"):
        scripts = {unicodedata.name(c).split()[0] for c in letters}
        cased = all(w[1:] == w[1:].lower() or w.isupper() for w in text.split())
        return cased and len(scripts) == 1 and not re.search(r"[A-Za-z][^\0-\x7f]", text)
    # These standards put their everyday characters in one range of first bytes.
    common = {"gb18030": (0xB0, 0xD7), "cp932": (0x81, 0x98), "cp949": (0xB0, 0xC8)}
    first, last = common.get(page, (0xA4, 0xC6))
    return sum(first <= c.encode(page)[0] <= last for c in letters) >= 0.85 * len(letters)
