import json
import math
import sys
import unicodedata

import numpy as np
import pytest
import regex
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from hf_watermark import Detector, Watermark
from hf_watermark.detection import read as reading_step
from hf_watermark.detection.text.splitters import splitter_of
from hf_watermark.detection.text.variants import variants
from tests import streams
from tests.damage import DAMAGE, GUTTERS, HIDDEN, RENDERED, SPACES, SUBTITLES, UNDAMAGED, curly, misread, swapping
from tests.helpers import KEY, KINDS, python, settings_of, words

PROSE = (
    'The harbour office said on Friday that it wasn\'t going to replace the old ferry, although "several" of its '
    "engineers had found the first signs of corrosion -- and worse... Passengers who travel between the islands every "
    "morning will continue to use the boat until an independent inspection has finished.\n\nA well-known captain "
    "called the decision difficult to understand, and promised to raise the question with the minister himself."
)


@pytest.fixture
def read(tokenizer):
    return lambda text: variants(text, splitter_of(tokenizer).count, repair=True)


@pytest.mark.parametrize("kind", DAMAGE)
def test_each_kind_is_undone_to_the_letter(read, kind):
    assert sum(one.weight for one in read(DAMAGE[kind](PROSE)) if one.text.strip() == PROSE) >= 0.1


@pytest.mark.parametrize("kind", DAMAGE)
def test_the_evidence_comes_back(tokenizer, kind):
    detector = Detector(Watermark(KEY), tokenizer)
    text = words(tokenizer, 100, detector.watermark)
    assert detector.detect(DAMAGE[kind](text)).log_p_value < 0.9 * detector.detect(text).log_p_value


def test_every_ignorable_character_and_every_space_is_undone(read):
    everything = "".join(map(chr, range(sys.maxunicode + 1)))
    for hidden in regex.findall(r"[\p{DI}--[\u3164\uffa0]]", everything, regex.V1)[::7]:
        assert read(f"har{hidden}bour")[1].text == "harbour"
    for space in regex.findall(r"[\p{Zs}--[ ]]", everything, regex.V1):
        assert read(f"the{space}harbour")[1].text == "the harbour"


@pytest.mark.parametrize("name", UNDAMAGED)
def test_honest_text_that_resembles_damage_keeps_its_weight(read, name):
    assert read(UNDAMAGED[name])[0].weight >= (0.8 if name == "Chinese" else 1)


@pytest.mark.parametrize("name", ["Russian", "Chinese", "Persian", "emoji"])
@pytest.mark.parametrize("damage", [misread, lambda text: text.replace(" ", " \u200b") + "\u2060"])
def test_other_languages_are_repaired_and_keep_their_own_joiners(read, name, damage):
    assert UNDAMAGED[name] in [one.text for one in read(damage(UNDAMAGED[name]))]


def test_latin_letters_in_russian_are_look_alikes_too(read):
    assert read(swapping("асеору", "aceopy")(UNDAMAGED["Russian"]))[1].text == UNDAMAGED["Russian"]


@pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)
def test_every_format_and_a_helper_model_repair_unless_told_not_to(tokenizer, model, kind):
    watermark = Watermark(**kind)
    text = DAMAGE["disguise mixture"](words(tokenizer, 80, watermark))
    for helper in (None, model):
        result = Detector(watermark, tokenizer, model=helper).detect(text)
        assert (result.is_watermarked, set(result.repairs)) == (True, {"invisible", "lookalikes", "spaces"})
    as_given = Detector(watermark, tokenizer, repair=False).detect(text)
    ids = tokenizer(unicodedata.normalize("NFC", text), return_tensors="pt").input_ids
    # Python's and torch's exponentials may differ in the last bit, so the logarithms are compared.
    log_p_value = Detector(watermark, tokenizer).detect_ids(ids).log_p_value.item()
    assert (as_given.log_p_value, as_given.repairs) == (log_p_value, ())


def test_the_p_value_is_the_least_over_the_readings_weights(tokenizer, read):
    text, watermark = DAMAGE["mail mixture"](PROSE), Watermark(KEY)
    plain = Detector(watermark, tokenizer, repair=False)
    expected = min(plain.detect(one.text).p_value / one.weight for one in read(text))
    assert len(read(text)) > 2
    assert Detector(watermark, tokenizer).detect(text).p_value == pytest.approx(min(expected, 1))


def test_alpha_holds_on_damaged_text_over_many_keys(tokenizer):
    text = DAMAGE["disguise mixture"](curly(PROSE[:160]))
    detectors = (Detector(Watermark(f"{KEY}{n}"), tokenizer, "aaronson", alpha=0.2) for n in range(500))
    alarms = sum(detector.detect(text).is_watermarked for detector in detectors)
    assert alarms > 50
    assert stats.binomtest(alarms, 500, 0.2, alternative="greater").pvalue > 0.01


def test_hidden_characters_are_reported_in_unmarked_text_too(tokenizer):
    texts = [DAMAGE["zero-width spaces"](words(tokenizer, 30, seed=seed)) for seed in range(30)]
    assert {result.repairs for result in Detector(Watermark(KEY), tokenizer).detect(texts)} == {("invisible",)}


@pytest.mark.parametrize("kind", ["disguise mixture", "mail mixture", "print mixture", "HTML entities"])
def test_spans_point_into_the_damaged_text(tokenizer, kind):
    watermark = Watermark(KEY)
    parts = [words(tokenizer, 200), words(tokenizer, 100, watermark, seed=1), words(tokenizer, 200, seed=2)]
    before, passage, after = (DAMAGE[kind](part + "\n\n") for part in parts)
    (span,) = Detector(watermark, tokenizer).locate(before + passage + after)
    assert abs(span.start - len(before)) + abs(span.end - len(before + passage)) < 0.2 * len(passage)
    assert span.repairs


PIECES = [
    *HIDDEN, *SPACES, *"\n\r\t >-\xad’“—…ﬁＡаοÃ©e\u0301🙂你", "\n> ", "&amp;", "&#13;", "&#x200b;", "&#55296;", "â€™",
    "â€", " word", " a line that is long enough to be wrapped\n", "hy-\nphen",
    "\\n", '\\"', "\\u2019", "\\ud83d", "\\ude42", "\\u0431" * 30, "\n│ a", "\n+", "\n# b", "\nTip: x", "\n•\tA: b",
    "\n\n1\n00:01.000 --> 00:02.000\n", '\ndata: {"content": "a"}' * 20 + "\n",
]  # fmt: skip
damaged = st.lists(st.sampled_from(PIECES) | st.characters(codec="utf-8"), max_size=25).map("".join)


@given(damaged)
def test_readings_are_distinct_and_share_a_weight_of_one(tokenizer, text):
    found = variants(text, splitter_of(tokenizer).count, repair=True)
    assert len({one.text for one in found}) == len(found) <= 24
    assert math.fsum(one.weight for one in found) == pytest.approx(1)
    assert found[0].repairs == ()
    assert found[0].text == variants(text, len, repair=False)[0].text


@given(damaged, damaged)
def test_every_reading_knows_where_its_tokens_came_from(tokenizer, before, after):
    text = f"{before}. 1234567 .{after}"
    batches = reading_step.read([text], settings_of(tokenizer), with_offsets=True)
    for one in (row for batch in batches for row in batch.rows):
        starts, ends = one.offsets(np.arange(len(one.tokens.ids))).T
        assert (starts <= ends).all()
        assert 0 <= starts.min() <= ends.max() <= len(text)
        assert starts.tolist() == sorted(starts)
        at = one.variant.text.index("1234567")
        ((start, end),) = one.variant.rewritten.origins(np.array([[at, at + 7]]))
        assert text[start:end] == "1234567"


@given(st.text("ae\u0301\u0323\u0345\u0f73\u1112\u1161\u212b", max_size=30), st.integers(1, 30))
def test_accents_are_composed_as_python_does(text, copies):
    assert unicodedata.normalize("NFC", text * copies) in [
        one.text for one in variants(text * copies, len, repair=False)
    ]


HOSTILE = """
import resource
from hf_watermark.detection.text.variants import variants
resource.setrlimit(resource.RLIMIT_CPU, (120, 120))
units = ["\\u0301\\u0323", "\\u0f73", " ", ">", "> ", "\\t ", "\\u200b", "&", "&#1", "aа", "ﬁ", "-\\n", "Ã"]
units += ["\\n", "│ a\\n", "+\\n", "1", "0:00 --> 0:00\\n", "A: b\\n", "\\\\u0431", 'data: {"text": "', '{"delta":{']
for unit in units:
    variants("a\\n" + unit * 300_000 + "\\nb  c", lambda texts: [1] * len(texts), repair=True)
"""


@pytest.mark.full
def test_hostile_input_ends_where_quadratic_work_would_take_hours():
    python("-c", HOSTILE)


@pytest.mark.parametrize("frame", ["{}", '"{}"', '  "content": "{}",\n', "Here is what it sent:\n\n{}\n\nIs it ours?"])
@pytest.mark.parametrize("ensure_ascii", [True, False])
def test_a_json_string_is_undone_with_or_without_its_surroundings(read, frame, ensure_ascii):
    text = PROSE + " Café 🙂\tC:\\new"
    escaped = frame.format(json.dumps(text, ensure_ascii=ensure_ascii)[1:-1])
    assert sum(one.weight for one in read(escaped) if text.replace("\t", " ") in one.text.replace("\t", " ")) > 0.7


@pytest.mark.parametrize("indent", [None, 0, 2])
@pytest.mark.parametrize("value", [[PROSE, "Bye\n"], {"to": "Ana", "body": PROSE}, {"parts": [{"text": PROSE}] * 2}])
def test_json_that_a_model_wrote_loses_nothing_to_the_repair_of_escapes(tokenizer, value, indent):
    text, count = json.dumps(value, indent=indent), splitter_of(tokenizer).count
    assert [one for one in variants(text, count, repair=True) if "escapes" in one.repairs] == []


def weight_of(found, text):
    return sum(one.weight for one in found if text in one.text)


# A shadda before a fatha, as Arabic is typed; a letter that NFC takes apart; a mixture; and all decomposed.
OTHER_FORMS = ["\u0645\u062f\u0631\u0651\u064e\u0633", "\u09df\u09be", "café cafe\u0301", "cafe\u0301", "a\r\nb"]


@pytest.mark.parametrize("repair", [True, False])
@pytest.mark.parametrize(("word", "weight"), list(zip(OTHER_FORMS, [0.9, 0.9, 0.9, 0.5, 0.1], strict=True)))
def test_the_text_exactly_as_given_is_a_variant(word, weight, repair):
    text = f"{word} {word}."
    composed = unicodedata.normalize("NFC", text).replace("\r\n", "\n")
    found = variants(text, len, repair=repair)
    assert {one.text: one.weight for one in found} == pytest.approx({text: weight, composed: 1 - weight})


@given(damaged)
def test_no_text_is_without_its_exact_variant(tokenizer, text):
    found = variants(f"a{text}b", splitter_of(tokenizer).count, repair=True)
    assert sum(one.weight for one in found if one.text == f"a{text}b") >= 0.05


ESCAPING = {
    "JSON": lambda text: json.dumps({"id": 1, "answer": text}),
    "indented JSON": lambda text: json.dumps({"id": 1, "answer": text}, indent=2),
    "JSON in JSON": lambda text: json.dumps({"arguments": json.dumps({"answer": text})}),
    "Python": lambda text: ascii({"answer": text}),
    "Python's bytes": lambda text: repr({"answer": text.encode()}),
    "a stream": lambda text: streams.as_events(streams.chat_completions(text)),
    "a stream of lines": lambda text: "Look:\n" + streams.as_lines(streams.ollama_generate(text)),
}


@pytest.mark.parametrize("kind", ESCAPING)
@pytest.mark.parametrize("name", ["Russian", "Persian"])
def test_escaped_letters_and_streams_are_undone(read, name, kind):
    text = f'{UNDAMAGED[name]}\n\n"Ok" 🙂'
    assert weight_of(read(ESCAPING[kind](text)), text) >= 0.7


def test_a_pasted_reply_of_an_api_is_undone_in_any_alphabet(read):
    assert weight_of(read(json.dumps({"message": {"role": "assistant", "content": PROSE}})), PROSE) >= 0.15


@pytest.mark.parametrize("kind", SUBTITLES)
def test_subtitles_are_joined(read, kind):
    assert weight_of(read(SUBTITLES[kind](PROSE)), PROSE.replace("\n\n", " ")) >= 0.7


@pytest.mark.parametrize("kind", GUTTERS)
def test_a_gutter_on_a_part_of_a_text_is_undone_too(read, kind):
    text = f"{UNDAMAGED['poetry'] * 3}\n{GUTTERS[kind](PROSE)}\n\nThe end."
    assert any("gutter" in one.repairs and "boat until an" in " ".join(one.text.split()) for one in read(text))


TIPS = [("Sleep", "Go to bed at the same time."), ("Dark room", "Draw the curtains."), ("Tea", "Have none after six.")]


@pytest.mark.parametrize("kind", RENDERED)
@pytest.mark.parametrize("item", ["{0}. **{1}**: {2}", "{0}. **{1}:** {2}", "{0}. {1}: {2}", "- **{1}**: {2}"])
def test_markdown_that_was_rendered_is_among_the_guesses(read, kind, item):
    text = "Here are some tips:\n\n" + "\n\n".join(item.format(n, *tip) for n, tip in enumerate(TIPS, 1))
    assert weight_of(read(RENDERED[kind](text)), text) >= 0.03


@pytest.mark.parametrize(
    "text",
    [
        "Steps:\n\n1. Boil the water.\n2. Add the rice.\n3. Wait a while.\n4. Serve it.",
        "- apples and pears\n- bread from the market\n- milk\n- **eggs**",
        "| name | age |\n|---|---|\n| Ana | 31 |\n| Bo | 45 |",
        "# One\n\n# Two\n\n# Three",
        "Ana: Is it late?\nBo: It is.\nAna: Then we go.\nBo: We do.\nAna: Now?\nBo: Now.",
    ],
)
def test_lists_tables_and_dialogue_have_no_other_variant(read, text):
    assert len(read(text)) == 1


@pytest.mark.parametrize("damage", [*GUTTERS.values(), *SUBTITLES.values(), *RENDERED.values(), *ESCAPING.values()])
def test_each_damage_is_named_by_its_repair(tokenizer, damage):
    text = "\n\n".join(
        [PROSE, UNDAMAGED["Russian"], *(f"- **{lead} {n}**: {rest}" for n in range(3) for lead, rest in TIPS)]
    )
    found = variants(damage(text), splitter_of(tokenizer).count, repair=True)
    assert {name for one in found for name in one.repairs} & {"gutter", "subtitles", "markdown", "stream", "escapes"}


@pytest.mark.parametrize("opening", ["", "Pack these: \n\n"])
@pytest.mark.parametrize("marker", ["{}.", "-", "*"])
def test_a_list_of_short_items_gets_its_markers_back(read, opening, marker):
    items = ["Walking boots", "A map of the coast", "Two bottles of water", "Something warm to wear"]
    text = opening + "\n".join(f"{marker.format(number)} {item}" for number, item in enumerate(items, 1))
    for damage in (RENDERED["Markdown, copied from a browser"], SUBTITLES["SubRip"], GUTTERS["a comment in C"]):
        assert weight_of(read(damage(text)), text.removeprefix(opening)) >= 0.02


LINES = [
    "",
    "Tip: sleep",
    "Go on:",
    "# a b c d e",
    "#",
    "+a",
    "1. A: b",
    "2. C: d",
    "3 x",
    "Short line",
    "- b",
    "it goes on",
]


@given(st.lists(st.sampled_from(LINES), max_size=8).map("\n".join))
def test_the_shortcut_for_prose_changes_no_variant(text):
    def found():
        return [(one.text, one.weight) for one in variants(text, lambda texts: [1] * len(texts), repair=True)]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("hf_watermark.detection.text.variants._is_prose", lambda _: False)
        expected = found()
    assert found() == expected
