"""Reads text files as editors and spreadsheets save them."""

import codecs
from pathlib import Path

from ..errors import InputError


def _unfenced(text: str) -> str:
    """Without the Markdown fence that comes along with text copied from a page."""
    first, _, rest = text.partition("\n")
    if first.startswith("```") and rest.rstrip().endswith("\n```"):
        return "\n" + rest.rstrip().removesuffix("```")  # Lines keep their numbers.
    return text


def decode(content: bytes, field: str) -> str:
    """UTF-8 or UTF-16 with or without a mark, or Windows-1252, with any kind of line end."""
    if content.startswith(b"\x89HDF"):
        advice = "give a text file, or open a saved result with load_result or `jaxtraj show`"
        raise InputError(field, f"is a netCDF or HDF5 file; {advice}")
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encodings = ["utf-16"]
    elif b"\0" in content[:2]:
        encodings = ["utf-16-be" if content[0] == 0 else "utf-16-le"]
    else:
        encodings = ["utf-8-sig", "cp1252"]
    for encoding in encodings:
        try:
            text = content.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return _unfenced(text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a"))
    raise InputError(field, "is not text; save it as UTF-8")


def read_file(path: Path, field: str, most_bytes: int) -> str:
    try:
        with path.open("rb") as file:
            content = file.read(most_bytes + 1)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(field, f"cannot read {str(path)!r}: {reason}; check the path") from None
    if len(content) > most_bytes:
        raise InputError(field, f"is over the limit of {most_bytes:,} bytes; give a smaller file")
    return decode(content, field)
