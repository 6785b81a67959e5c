"""Under another width or scheme, marked text reads as unmarked. So a command that finds nothing tries others."""

import itertools
import json
import math
import random
from collections.abc import Iterator, Sequence
from dataclasses import replace
from operator import attrgetter

from hf_watermark.config.keyring_file import Entry
from hf_watermark.detection import pipeline
from hf_watermark.detection.key_set import KeyGroup, KeySet
from hf_watermark.detection.results import KeyName
from hf_watermark.formats import FORMATS
from hf_watermark.marking.mark import Mark, derived_mark
from hf_watermark.options import ADAPTIVE, Width
from hf_watermark.schemes import SCHEMES

_WIDTHS: tuple[Width, ...] = (4, ADAPTIVE, 2, 1)
# A fit stops the command, so chance must give one far more rarely than it gives a flag.
_LARGEST_ALPHA, _SHARE_OF_ALPHA = 0.001, 0.1
# These bound the work: the texts, their characters, the keys, and characters times keys.
_MOST_TEXTS, _MOST_CHARACTERS, _MOST_KEYS, _MOST_WORK = 100, 200_000, 10_000, 10**8


class TextSample:
    """An even sample of any number of texts. It is seeded, so that a run can be repeated."""

    def __init__(self) -> None:
        self.texts: list[str] = []
        self._count, self._generator = 0, random.Random(0)

    def add(self, text: str) -> None:
        self._count += 1
        if self._count <= _MOST_TEXTS:
            self.texts.append(text[:_MOST_CHARACTERS])
        elif (place := self._generator.randrange(self._count)) < _MOST_TEXTS:
            self.texts[place] = text[:_MOST_CHARACTERS]


def fitting_settings(keys: KeySet, entries: Sequence[Entry], sample: TextSample) -> str | None:
    """Say in words under which other settings the sample carries the mark of one of the `entries`, if any.

    Only what the user has left unsaid is varied. α is divided among the settings, the keys and the texts.
    """
    if keys.size > _MOST_KEYS or not sample.texts:
        return None
    if not (groups := [group for entry in entries for group in _other_groups(keys, entry)]):
        return None
    others, count = KeySet(groups, min(keys.alpha, _LARGEST_ALPHA) * _SHARE_OF_ALPHA), len(sample.texts)
    length = math.ceil(min(_MOST_CHARACTERS, _MOST_WORK / others.size) / count)
    analyses = pipeline.analyses(others, [text[:length] for text in sample.texts], [None] * count, 1 / count)
    strongest = min(analyses, key=attrgetter("log_p_value"))
    if not strongest.is_watermarked:
        return None
    return (
        "These texts were marked with other settings, so the verdicts that found nothing in them do not hold. "
        f"The key's mark is there (p = {max(strongest.p_value, 1e-300):.1g}) with {strongest.name}. Run it again so."
    )


def _other_groups(keys: KeySet, entry: Entry) -> Iterator[KeyGroup]:
    """Yield the entry's keys under each of the other settings. Each key's name says how to ask for those."""
    if entry.config.detector is not None:
        return
    of_entry = (group for group in keys.groups if any(name.entry == entry.name for name in group.key_names))
    settings = next(of_entry, keys.groups[0]).settings
    used, stated = settings.watermark, entry.config.stated
    if (format := FORMATS.get(used.format)) is None:
        return
    schemes = [used.scheme] if "scheme" in stated or format.only_scheme else list(SCHEMES)
    widths = [used.context_width] if "context_width" in stated else _WIDTHS
    for scheme, width in itertools.product(schemes, widths):
        options = replace(used, scheme=scheme, context_width=width)
        if options == used or (options.is_adaptive and not format.has_adaptive_contexts):
            continue
        if entry.names is None:
            mark = Mark.of(format.completed_key(entry.key, used), options)
        else:
            mark = derived_mark(bytes(entry.key), entry.names, options)
        if entry.name:
            advice = f'scheme = "{scheme}" and context_width = {json.dumps(width)} in [keys.{entry.name}]'
        else:
            advice = f"--scheme {scheme} --context-width {width}"
        group = KeyGroup.of(mark, tokenizer=settings.tokenizer, repair=settings.repair, ignore=settings.ignore)
        yield replace(group, key_names=[KeyName(advice)] * len(mark.keys))
