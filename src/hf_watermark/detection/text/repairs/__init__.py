"""The kinds of damage that copying and disguise do to a text. None of this ever sees the key."""

from hf_watermark.detection.text.repairs import characters, escapes, gutters, lines, lookalikes
from hf_watermark.detection.text.repairs.findings import Repair

OF_ENCODING = (
    Repair("stream", escapes.stream_events, edition=4),
    Repair("escapes", escapes.json_escapes, edition=2),
    Repair("escapes", escapes.escaped_letters, edition=4),
    Repair("entities", characters.entities),
    Repair("mojibake", characters.mojibake),
)
OF_CHARACTERS = (
    Repair("invisible", characters.invisible),
    Repair("forms", characters.forms),
    Repair("lookalikes", lookalikes.lookalikes),
)
OF_LAYOUT = (
    Repair("spaces", characters.unusual_spaces),
    Repair("subtitles", gutters.subtitles, edition=4),
    Repair("gutter", gutters.gutters, edition=4),
    Repair("quoting", lines.quoting),
    # Line numbers may stand beside a diff, and a mail may quote either.
    Repair("gutter", gutters.gutters, edition=4),
    Repair("spaces", lines.indentation),
    Repair("wrapping", lines.wrapping),
    Repair("spaces", lines.doubled_spaces),
)
# Models write these too, and more often keep their dashes than their quotes, so each step is a variant of its own.
OF_TYPOGRAPHY = (
    Repair("typography", characters.quotes),
    Repair("typography", characters.dashes_and_ellipses),
)
