"""How the package tells a user that something is wrong, or was assumed."""

import logging
import re

log = logging.getLogger("canopyslope")

_URL_USER = re.compile(r"(?<=://)[^/@\s]*@")
_URL_QUERY = re.compile(r"(://[^\s?'\"]*)\?[^\s'\"]*=[^\s'\"]*")
# A flag that stands as a word of its own, outside a quoted command, and the space before its value if it has one.
_FLAG = re.compile(
    r"`[^`]*`|(?<![^\s(])--([a-z]+(?:-[a-z]+)*)(?=[.,;:)]*(?:\s|$))( (?![a-z]+[.,;:]?(?:\s|$)))?"
)
_SWITCHES = ("overwrite", "quiet", "no_trees")
NO_DTM = "A CHM or a DSM needs its DTM, since the error follows from the slope of the ground. Add --dtm."


class InputError(ValueError):
    """Bad input or usage. The message names the file, the cause and the remedy."""

    def __str__(self) -> str:
        return _with_keywords(super().__str__())


def _with_keywords(message: str) -> str:
    """Messages are written for the command line. In Python, --z-unit is z_unit=."""

    def keyword(flag: re.Match[str]) -> str:
        if flag[1] is None:
            return flag[0]
        name = flag[1].replace("-", "_")
        return f"{name}=True{flag[2] or ''}" if name in _SWITCHES else f"{name}="

    return _FLAG.sub(keyword, message)


def _reword(record: logging.LogRecord) -> bool:
    record.with_flags = record.getMessage()
    record.msg, record.args = _with_keywords(record.getMessage()), ()
    return True


log.addFilter(_reword)


def redact(text: object) -> str:
    """The text without the passwords and signed queries of the URLs in it."""
    return _URL_QUERY.sub(r"\1", _URL_USER.sub("", str(text)))


#: Only the command turns it on, as progress is.
compiler_log = log.getChild("compiler")
compiler_log.disabled = True
