"""The text in a GIS file that does not say which code page it is in."""

import re
from collections.abc import Iterable
from typing import Any

from fem_epi.domain.regions.attributes import Attributes
from fem_epi.domain.regions.options import Options, option
from fem_epi.errors import InputError
from fem_epi.tables import encodings
from fem_epi.tables.sheets import table_words


def decoded(attributes: Attributes, options: Options) -> tuple[Attributes, list[str]]:
    """`attributes` holds each byte as a Latin-1 letter. Gives the real text, and a note if in doubt."""
    words = _words([*attributes, *(value for values in attributes.values() for value in values)])
    notes, encoding = [], options.encoding
    if all(_is_utf8(word) for word in words):
        encoding = "utf-8"
    elif encoding is None:
        field = (options.name_field or "")[:10].casefold()
        names = _words(v for key, values in attributes.items() if key.casefold() == field for v in values)
        encoding = code_page(words, names, options)
        notes = [assumed(encoding)]
    return {
        _text(key, encoding): [_text(v, encoding) for v in values] for key, values in attributes.items()
    }, notes


def code_page(words: list[bytes], names: list[bytes], options: Options) -> str:
    """One in which some `words` are typed or in the table; else the Western one, if the `names` look so."""
    typed = [*options.fields, options.name_field or "", *(v for vs in options.where.values() for v in vs)]
    known = [*typed, *(table_words(options.table) if options.table else ())]
    if settled := encodings.settled_code_page(words, known):
        return settled
    if options.name_field is None or encodings.looks_western(names):
        return encodings.WESTERN
    raise InputError(
        "its names are in a legacy encoding, and it does not say which. "
        f"State it with {option('encoding')}.{encodings.likely_readings(names)}"
    )


def assumed(encoding: str) -> str:
    return (
        f"The text is not UTF-8, and was read as {encoding}. If names look wrong, set {option('encoding')}."
    )


def _words(values: Iterable[Any]) -> list[bytes]:
    texts = dict.fromkeys(value for value in values if isinstance(value, str) and not value.isascii())
    return [text.encode("latin-1") for text in texts]


def _is_utf8(word: bytes) -> bool:
    """A column's width may have cut its last letter short."""
    return not encodings.is_legacy(re.sub(rb"(?<=.{8})[\xc2-\xf4][\x80-\xbf]{0,2}$", b"", word))


def _text(value: Any, encoding: str) -> Any:
    return value.encode("latin-1").decode(encoding, "replace") if isinstance(value, str) else value
