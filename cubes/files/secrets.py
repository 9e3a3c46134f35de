"""Keeping tokens and passwords out of messages, logs and outputs."""

import logging
import re

_SECRET = re.compile(
    r"(?<=://)[^/@\s]+@"  # user:password@
    r"|\?[\w.%-]+=[^\s'\"<>]*"  # A query string: signatures live there.
)


def redact(text: object) -> str:
    """Text without the credentials and query strings of the URLs in it.

    >>> redact("cannot open https://me:pw@host/a.tif?sig=abc now")
    'cannot open https://host/a.tif now'
    """
    return _SECRET.sub("", str(text))


def _redact_record(record: logging.LogRecord) -> bool:
    record.msg, record.args = redact(record.getMessage()), None
    return True


def redact_logs(*loggers: str) -> None:
    """Filter the named loggers, which quote the signed URLs that they fail to read."""
    for name in loggers:
        logging.getLogger(name).addFilter(_redact_record)
