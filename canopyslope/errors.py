"""How the package tells a user that something is wrong, or was assumed."""

import logging
import re

log = logging.getLogger("canopyslope")

_URL_USER = re.compile(r"(?<=://)[^/@\s]*@")
_URL_QUERY = re.compile(r"(://[^\s?'\"]*)\?[^\s'\"]*=[^\s'\"]*")


class InputError(ValueError):
    """Bad input or usage. The message names the file, the cause and the remedy."""


def redact(text: object) -> str:
    """The text without the passwords and signed queries of the URLs in it."""
    return _URL_QUERY.sub(r"\1", _URL_USER.sub("", str(text)))
