"""How the package tells a user that something is wrong, or was assumed."""

import logging
import re
import traceback
from collections.abc import Iterable
from types import CodeType, FrameType

import canopyslope

log = logging.getLogger("canopyslope")
#: Only the command turns it on, as progress is.
compiler_log = log.getChild("compiler")
compiler_log.disabled = True

_URL_USER = re.compile(r"(?<=://)[^/@\s]*@")
_URL_QUERY = re.compile(r"(://[^\s?'\"]*)\?[^\s'\"]*=[^\s'\"]*")
# A flag that stands as a word of its own, outside a quoted command, and the space before its value if it has one.
_FLAG = re.compile(
    r"`[^`]*`|(?<![^\s(])--([a-z]+(?:-[a-z]+)*)(?=[.,;:)]*(?:\s|$))( (?![a-z]+[.,;:]?(?:\s|$)))?"
)
_SWITCHES = ("overwrite", "quiet", "no_trees", "keep_total")
NO_DTM = "A CHM or a DSM needs its DTM, since the error follows from the slope of the ground. Add --dtm."


class InputError(ValueError):
    """Bad input or usage. The message names the file, the cause and the remedy."""

    def __str__(self) -> str:
        return _with_keywords(super().__str__(), traceback.walk_tb(self.__traceback__))


def _with_keywords(message: str, calls: Iterable[tuple[FrameType, int]]) -> str:
    """Messages are written for the command line. In Python, --z-unit is z_unit=, of the function that takes it."""
    ours = (frame for frame, _ in calls if frame.f_globals.get("__name__", "").startswith("canopyslope."))
    called = next(ours, None)
    if called and called.f_globals["__name__"].startswith(("canopyslope.cli", "canopyslope.__main__")):
        return message

    def keyword(flag: re.Match[str]) -> str:
        if flag[1] is None:
            return flag[0]
        name = flag[1].replace("-", "_")
        written = f"{name}=True{flag[2] or ''}" if name in _SWITCHES else f"{name}="
        if called and _takes(called.f_code, name):
            return written
        if name == "points":
            return f"open_points{flag[2] or ''}"
        openers = ("open_survey", "open_points")
        home = next((home for home in openers if _takes(getattr(canopyslope, home).__code__, name)), None)
        return f"{home}'s {written}" if home else written

    return _FLAG.sub(keyword, message)


def _takes(function: CodeType, name: str) -> bool:
    return name in function.co_varnames[: function.co_argcount + function.co_kwonlyargcount]


def _reword(record: logging.LogRecord) -> bool:
    record.with_flags = record.getMessage()
    record.msg, record.args = _with_keywords(record.getMessage(), [*traceback.walk_stack(None)][::-1]), ()
    return True


log.addFilter(_reword)


def redact(text: object) -> str:
    """The text without the passwords and signed queries of the URLs in it."""
    return _URL_QUERY.sub(r"\1", _URL_USER.sub("", str(text)))
