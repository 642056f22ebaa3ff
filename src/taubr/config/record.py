"""The copy of a config that the outputs keep. It holds no secret of a URL, and in a blind analysis no data."""

import json
from contextlib import suppress
from typing import Any

from taubr.config.document import parse_document
from taubr.errors import TaubrError
from taubr.redaction import redact_location, redact_text

_HIDDEN = "HIDDEN"
_DATA_KEYS_WITH_NUMBERS = ("counts", "total", "histograms")  # `histograms` may give its `total` as a number


def without_secrets(content: Any) -> Any:
    """Return a config's content, or any part of it, with the passwords and tokens taken out of its URLs."""
    if isinstance(content, dict):
        return {key: without_secrets(value) for key, value in content.items()}
    if isinstance(content, list):
        return [without_secrets(item) for item in content]
    if isinstance(content, str):
        public_text = redact_location(content)
        if public_text != content.strip():
            return public_text
    return content


def recorded_text(text: str, content: Any) -> str:
    """Return a config file's text without its secrets.

    It stays as it was written, with its comments, if it can. Escapes or folded lines can hide a secret from a search of
    the text, so the cleaned text is parsed again. If that does not give the cleaned content, the record is JSON.

    Args:
        text: The file's text.
        content: What was parsed from it.
    """
    public_content = without_secrets(content)
    public_text = redact_text(text)
    if public_content == content and public_text == text:
        return text
    with suppress(TaubrError):
        if parse_document(public_text).content == public_content:
            return public_text
    return json.dumps(public_content, indent=2, ensure_ascii=False)


def blind_recorded_text(content: dict[str, Any]) -> str:
    """Return a blind analysis's config as JSON, without its secrets, its phrase, and any data given as numbers."""
    public_content = _hide_data(without_secrets(content))
    public_content["blind"] = _HIDDEN
    return json.dumps(public_content, indent=2, ensure_ascii=False)


def _hide_data(content: Any) -> Any:
    """Return a copy of a config's content, or of one period's, with HIDDEN wherever data may be given as numbers."""
    if not isinstance(content, dict):
        return content
    hidden = dict(content)
    if "fractions" in content:
        hidden["fractions"] = _HIDDEN

    data = content.get("data")
    if isinstance(data, dict):
        hidden["data"] = {key: _HIDDEN if key in _DATA_KEYS_WITH_NUMBERS else value for key, value in data.items()}

    periods = content.get("periods")
    if isinstance(periods, dict):
        hidden["periods"] = {name: _hide_data(period_keys) for name, period_keys in periods.items()}
    return hidden
