"""Wiring text files as editors, shells and spreadsheets save them."""

import codecs
from collections.abc import Iterator
from pathlib import Path

from lrbench_tune.errors import InputError

MAX_LINE_CHARACTERS = 50_000_000
_MARKS = {  # UTF-32 first: its little-endian mark begins like UTF-16's
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def text_lines(path: Path) -> Iterator[str]:
    """The file's lines, whatever its Unicode form and line ends.

    Bytes of a legacy code page come through as lone surrogates. They do no harm in a comment or a title,
    and anywhere else they are refused rather than guessed at.
    """
    try:
        with path.open("rb") as file:
            encoding = _encoding(file.read(4))
        with path.open(encoding=encoding, errors="surrogateescape") as text:
            while line := text.readline(MAX_LINE_CHARACTERS):
                if len(line) == MAX_LINE_CHARACTERS:
                    raise InputError(
                        f"{path} has a line of over {MAX_LINE_CHARACTERS:,} characters. Is it the right file?"
                    )
                yield line.strip("\ufeff\n\x1a")
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    except UnicodeError:
        raise InputError(f"{path} is not whole {encoding} text. Save it again as UTF-8.") from None


def _encoding(start: bytes) -> str:
    if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise InputError("The file is a workbook or an archive. Save or unpack it as text or CSV.")
    if marked := next((encoding for mark, encoding in _MARKS.items() if start.startswith(mark)), None):
        return marked
    zeros = "".join("x" if byte else "0" for byte in start)
    return {"x0x0": "utf-16-le", "0x0x": "utf-16-be"}.get(zeros, "utf-8")
