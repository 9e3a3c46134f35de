"""Keeping tokens and passwords out of messages, logs and outputs."""

import logging
import os
import re
from urllib.parse import unquote

_SECRET = re.compile(
    r"(?<=://)[^/?\s]+@"  # user:password@
    r"|\?[\w.%-]+=[^\s'\"<>]*"  # A query string: signatures live there.
)
_VARIABLES = (
    *("AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN", "CDSE_S3_ACCESS_KEY", "CDSE_S3_SECRET_KEY"),
    *("EARTHDATA_TOKEN", "PC_SDK_SUBSCRIPTION_KEY"),
)
_HEADER = re.compile(r"(?<=Authorization': ')[^']+")
_SHORTEST = 12  # A shorter value may be an ordinary word, which must stay in the text.


def redact(text: object) -> str:
    """Text without the credentials and query strings of the URLs in it.

    >>> redact("cannot open https://me:pw@host/a.tif?sig=abc now")
    'cannot open https://host/a.tif now'
    """
    return _SECRET.sub("", str(text))


def scrub(text: object, url: str = "") -> str:
    """As `redact`, for the words of a server or library, which may quote a secret on its own.

    The secrets of `url` and of the environment's credentials are removed wherever they stand.

    >>> scrub("no such key: 0123456789abcdef", "https://host/stac?key=0123456789abcdef")
    'no such key: ***'
    """
    parts = [part for found in _SECRET.findall(url) for part in re.split("[?&=:@/]", found)]
    secrets = {*parts, *map(unquote, parts), *(os.environ.get(name, "") for name in _VARIABLES)}
    clean = _HEADER.sub("***", redact(text))
    for secret in sorted(secrets, key=len, reverse=True):
        if len(secret) >= _SHORTEST:
            clean = clean.replace(secret, "***")
    return clean


def _redact_record(record: logging.LogRecord) -> bool:
    record.msg, record.args = scrub(record.getMessage()), None
    return True


def redact_logs(*loggers: str) -> None:
    """Filter the named loggers, which quote the signed URLs that they fail to read."""
    for name in loggers:
        logging.getLogger(name).addFilter(_redact_record)
