"""Decoding text files as editors and spreadsheets save them."""

import codecs
import warnings

from harness.errors import InputError

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WINDOWS = {0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)}
"""Maps each byte that is not valid UTF-8 to its character in Windows-1252."""


def decode(data: bytes, source: str, *, assume_code_page: bool = False) -> str:
    """Decode a UTF-8, UTF-16 or UTF-32 file, with "\\n" ending its lines. `source` names the file.

    Where only numbers matter, which all code pages spell alike, one may be assumed, with a warning.
    """
    encoding = _encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding, "replace").count("\n") + 1
        flaw = f"{source}, line {line}: byte 0x{data[error.start]:02x} is not {encoding.upper()}"
        if not (assume_code_page and encoding == "utf-8") or b"\0" in data:
            raise InputError(f"{flaw}, and a code page cannot be guessed; save the file as UTF-8") from None
        text = data.decode(encoding, "surrogateescape").translate(_WINDOWS)
        warnings.warn(
            f"{flaw}, so the code page Windows-1252 was assumed. That changes no number; "
            "if a label looks wrong, save the file as UTF-8",
            stacklevel=2,
        )
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(f"{source}, line {line}: a NUL character, so this is not a text file; save it as UTF-8 text")
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def _encoding(data: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    # UTF-16 with no mark: ASCII characters leave every other byte zero.
    even, odd = data[:4096:2], data[1:4096:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    if even.count(0) > len(even) / 2 > odd.count(0):
        return "utf-16-be"
    return "utf-8"
