"""Text in the code pages that came before Unicode, which no file names and no rule tells apart."""

import codecs
import re
from collections.abc import Collection, Iterable
from contextlib import suppress

from fem_epi.errors import InputError
from fem_epi.tables.spelling import Names

WESTERN = "cp1252"
# Where several read the names alike, the first is taken.
_CODE_PAGES = (
    *(WESTERN, "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp1258", "cp874"),
    *("gb18030", "cp932", "cp949", "cp950", "euc_jp", "koi8_r", "koi8_u", "cp866"),
    *("iso8859_2", "iso8859_5", "iso8859_6", "iso8859_7", "mac_roman", "cp850", "cp852", "cp437"),
)
_MOST_WORDS = 2000  # of a file, to compare code pages on
HOW_TO_STATE = "state its encoding with `encoding` (--encoding for `fem-epi mesh`)"


def is_legacy(data: bytes) -> bool:
    """Neither UTF-8 nor UTF-16 or UTF-32, which have a mark or zeros near their start."""
    if data.startswith((codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) or 0 in data[:400]:
        return False
    try:
        data.decode()
    except UnicodeDecodeError:
        return True
    return False


def known_encoding(encoding: str) -> str:
    try:
        b"a".decode(encoding, "replace")
    except (LookupError, ValueError) as error:
        raise InputError(
            f"`encoding` is '{encoding}', which is not known. Give one such as cp1251, gbk or shift_jis."
        ) from error
    return encoding


def decoded(data: bytes, encoding: str) -> str:
    known_encoding(encoding)
    try:
        return data.decode(encoding)
    except ValueError as error:
        raise InputError(f"is not text in the encoding {encoding}. State another.") from error


def settled_code_page(words: Iterable[bytes], names: Collection[str]) -> str | None:
    """The code page in which most of `words` are among `names`, if any is."""
    telling = [word for word in dict.fromkeys(words) if not word.isascii()][:_MOST_WORDS]
    known, exact = Names(names), set(names)

    def matches(code_page: str) -> tuple[int, int]:
        texts = [word.decode(code_page, "replace").strip() for word in telling]
        found = [text for text in texts if "\ufffd" not in text and known.candidates(text)]
        return len(found), len(exact.intersection(found))

    best = max(_CODE_PAGES, key=matches)
    return best if matches(best)[0] else None


def looks_western(words: Iterable[bytes]) -> bool:
    """Western words have an accent here and there. Other scripts give long runs of high bytes."""
    return not any(re.search(rb"[\x80-\xff]{4}|^[\x80-\xff]{2,}$|[\x81\x8d\x8f\x90\x9d]", w) for w in words)


def likely_readings(words: Iterable[bytes]) -> str:
    """A sentence that shows the first words in the likeliest code pages, for the user to choose from."""
    from charset_normalizer import from_bytes

    telling = [word for word in dict.fromkeys(words) if not word.isascii()][:_MOST_WORDS]
    guesses = from_bytes(b" ".join(telling), cp_isolation=list(_CODE_PAGES))
    shown = []
    for guess in list(guesses)[:3]:
        with suppress(UnicodeError):
            shown.append(f"{guess.encoding} gives '{b', '.join(telling[:2]).decode(guess.encoding)[:60]}'")
    return f" For example, {'; '.join(shown)}." if shown else ""
