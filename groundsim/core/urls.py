"""The address under which a user publishes a result folder."""

import re


def checked_base_url(url: str) -> str:
    """Raises `ValueError` unless a path can be appended to the URL."""
    if not re.fullmatch(r"(?i)(file://|[a-z][a-z0-9+.-]*://[^\s/?#]+)(/[^\s?#]*)?", url):
        raise ValueError(
            "must be a URL with no spaces, `?` or `#`, such as https://example.org/bursts"
        )
    return url
