"""The one place that decodes and validates the text files people type."""

from __future__ import annotations

import codecs
import json
import logging
import re
import tomllib
import unicodedata
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from bandsplice_capture.errors import InputError

_log = logging.getLogger(__name__)
MAX_TEXT_BYTES = 16 << 20
_LONGEST_QUOTE = 80
# UTF-32 comes first because its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
Model = TypeVar("Model", bound=BaseModel)


def read_text(path: Path, limit_bytes: int = MAX_TEXT_BYTES, unicode_only: bool = False) -> str:
    """Decode UTF-8, UTF-16 or UTF-32, with or without a mark, and normalise line ends.

    Other text is taken for Windows-1252, with a warning, unless ``unicode_only`` is set.
    """
    try:
        with open(path, "rb") as file:
            data = file.read(limit_bytes + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    if len(data) > limit_bytes:
        raise InputError(f"{path} is larger than the limit of {limit_bytes} bytes")
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        if unicode_only or encoding != "utf-8" or not _is_western(data):
            raise InputError(
                f"{path}, line {line}: byte 0x{data[error.start]:02x} is not {encoding.upper()}; "
                "save the file as UTF-8"
            ) from error
        text = data.decode("cp1252")
        _log.warning(
            "%s is read as Windows-1252; if its line %d is not %r, save it as UTF-8",
            *(path, line, text.split("\n")[line - 1][:_LONGEST_QUOTE].strip()),
        )
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def _is_western(data: bytes) -> bool:
    """Not so with bytes that Windows-1252 lacks, or with the long runs of another alphabet."""
    foreign = rb"[\0-\x08\x81\x8d\x8f\x90\x9d]|[\x80-\xff]{4}|^\xef\xbb\xbf|\xc3[\x80-\xbf]"
    return not re.search(foreign, data)


def read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path, unicode_only=True)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}{_culprit(text, error)}") from error
    except RecursionError as error:
        raise InputError(f"{path} is nested too deeply") from error


def _culprit(text: str, error: Exception) -> str:
    """The line that ``error`` names, and any character there that only looks right."""
    place = re.search(r"line (\d+), column (\d+)", str(error))
    if not place:
        return ""
    line = text.split("\n")[int(place[1]) - 1]
    odd = line[int(place[2]) - 1 : int(place[2])]
    if odd.isascii():
        return f", in {line[:_LONGEST_QUOTE]!r}"
    name = unicodedata.name(odd, f"U+{ord(odd):04X}").lower()
    return f", in {line[:_LONGEST_QUOTE]!r}; retype the {name}"


def read_json(path: Path) -> Any:
    try:
        return json.loads(read_text(path, unicode_only=True))
    except json.JSONDecodeError as error:
        raise InputError(f"{path} is not valid JSON: {error}") from error
    except RecursionError as error:
        raise InputError(f"{path} is nested too deeply") from error


def validate(model: type[Model], data: Any, source: object) -> Model:
    """Build ``model`` from ``data``, or raise one error that names the key at fault."""
    try:
        return model.model_validate(data)
    except ValidationError as error:
        # A mistyped key shows as both unknown and missing; the unknown one is the cause.
        fault = min(error.errors(), key=lambda e: e["type"] != "extra_forbidden")
        key = ".".join(str(step) for step in fault["loc"])
        cause = "unknown key" if fault["type"] == "extra_forbidden" else fault["msg"]
        cause = cause.removeprefix("Value error, ")
        if isinstance(fault["input"], str) and cause.startswith("Input should be"):
            cause += f", not the text {fault['input'][:_LONGEST_QUOTE]!r}"
        raise InputError(f"{source}: {key}: {cause}" if key else f"{source}: {cause}") from error


def spreadsheet_text(text: str) -> str:
    """A CSV cell that a spreadsheet shows as text and never runs as a formula."""
    risky = text.startswith(("\t", "\r")) or text.lstrip().startswith(("=", "+", "-", "@"))
    return "'" + text if risky else text
