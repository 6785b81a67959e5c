"""Prompts to measure with when the user gives none. A user's own prompts say more about their use."""

import itertools
import re
from importlib import resources

_TEXT = (resources.files("hf_watermark.evaluation") / "prompts.txt").read_text(encoding="utf-8")
_BY_KIND = {kind: lines.splitlines() for kind, lines in re.findall(r"^\[(.+)\]\n((?:.+\n)+)", _TEXT, re.M)}

# Openings for a model to continue, and requests to a chat model.
DEFAULT_PROMPTS = tuple(_BY_KIND["opening"])
REQUESTS_BY_KIND = {kind: requests for kind, requests in _BY_KIND.items() if kind != "opening"}
# The kinds take turns, so that the first few requests are as varied as all.
CHAT_REQUESTS = [request for turn in itertools.zip_longest(*REQUESTS_BY_KIND.values()) for request in turn if request]
KIND_OF_REQUEST = {request: kind for kind, requests in REQUESTS_BY_KIND.items() for request in requests}
# English that was written before any key existed, and so is unmarked under every key.
UNMARKED_TEXT = " ".join(line for kind in ("essay", "mail", "list", "fact", "story") for line in _BY_KIND[kind])
