import gzip
import hashlib
import math
import textwrap

import numpy as np
import pytest
from scipy import stats

from hf_watermark import Detector, Keyring, Watermark
from hf_watermark.detection.examiner import examiner_of
from hf_watermark.service.judging import Jury
from tests import documents
from tests.helpers import KEY, KINDS, words
from tests.service.helpers import ask, claims_of, upload


def halved(log_p):
    return pytest.approx(min(log_p + math.log(2), 0), abs=1e-6)


@pytest.mark.parametrize(("kind", "helped"), [*((kind, False) for kind in KINDS), ("gumbel", True)])
def test_a_batch_gets_the_librarys_verdicts_and_passages_at_half_of_alpha(tokenizer, model, kind, helped):
    watermark = Watermark(**KINDS[kind])
    plain, passage = words(tokenizer, 300), words(tokenizer, 90, watermark, seed=1)
    damaged = textwrap.fill((plain + passage).replace(" t", " \u200bt"), 40)
    texts = [
        passage,
        plain,
        "",
        f"🙂{plain}{passage}{words(tokenizer, 200, seed=2)}",
        " a" * 50,
        damaged,
        passage[:200],
    ]
    settings = {"model": model if helped else None}
    library = Detector(watermark, tokenizer, alpha=0.0005, **settings)
    verdicts = Jury(examiner_of(Detector(watermark, tokenizer, **settings))).verdicts(texts)
    assert [verdict.is_watermarked for verdict in verdicts[:6]] == [True, False, False, True, False, True]
    for text, verdict in zip(texts, verdicts, strict=True):
        whole, spans = library.detect(text), library.locate(text)
        assert verdict.log_p_value == halved(min(one.log_p_value for one in (whole, *spans)))
        assert verdict.num_scored_tokens == whole.num_scored_tokens
        assert [(s.start, s.end, s.repairs, s.log_p_value, s.name) for s in verdict.spans] == [
            (s.start, s.end, s.repairs, halved(s.log_p_value), None) for s in spans
        ]


def test_unmarked_texts_are_flagged_at_most_alpha_of_the_time(tokenizer):
    texts = [words(tokenizer, 120, seed=seed) for seed in range(2000)]
    verdicts = Jury(examiner_of(Detector(Watermark(KEY), tokenizer, alpha=0.2))).verdicts(texts)
    flagged = np.array([verdict.is_watermarked for verdict in verdicts])
    assert flagged.tolist() == [verdict.log_p_value <= math.log(0.2) for verdict in verdicts]
    assert any(verdict.is_in_parts for verdict in verdicts)
    assert stats.binomtest(flagged.sum(), len(texts), 0.2, alternative="greater").pvalue > 0.01


def test_a_passage_is_flagged_where_the_whole_text_is_not(service, tokenizer):
    before, passage = words(tokenizer, 30_000), words(tokenizer, 40, Watermark(KEY), seed=1)
    assert not Detector(Watermark(KEY), tokenizer).detect(before + passage).is_watermarked
    reply = ask(service(), before + passage).json()
    assert reply["verdict"].startswith("Watermark found. A passage stands out")
    assert [abs(span["start"] - len(before)) < 60 for span in reply["spans"]] == [True]


def test_a_keyring_names_each_passages_key(service, tokenizer):
    marks = {"new": Watermark(KEY), "old": Watermark(KEY + "2", "inverse"), "idle": Watermark(KEY + "3")}
    ring = Keyring({name: Detector(mark, tokenizer) for name, mark in marks.items()}, alpha=0.001)
    text = words(tokenizer, 90, marks["old"]) + words(tokenizer, 300, seed=1) + words(tokenizer, 200, marks["new"], 2)
    client = service(jury=Jury(ring.__wrapped__))
    reply = ask(client, text).json()
    assert [(s["name"], s["start"], s["end"]) for s in reply["spans"]] == [
        (s.name, s.start, s.end) for s in ring.locate(text)
    ]
    assert ([span["name"] for span in reply["spans"]], reply["name"]) == (["old", "new"], "new")
    assert ask(client, words(tokenizer, 90)).json()["name"] is None


def test_the_detectors_identity_follows_its_key_and_settings(jury, tokenizer):
    def identity(key, **settings):
        return Jury(examiner_of(Detector(Watermark(key), tokenizer, **settings))).identity

    assert identity(KEY) == jury.identity
    assert jury.identity not in (identity(KEY + "2"), identity(KEY, repair=False))


def test_uploads_are_read_and_hashed_as_sent(service, marked):
    client = service()
    files = {name: make(marked.strip()) for name, make in documents.MAKERS.items()}
    files |= {"no name": files["a.pdf"], "ü\n.txt": marked.encode("utf-16"), "a.md": f"{marked} café".encode("cp1252")}
    for name, content in files.items():
        reply = upload(client, name, content).json()
        (span,) = reply["spans"]
        assert marked.split()[20:60] == [
            w for w in marked.split()[20:60] if w in reply["extracted_text"][span["start"] : span["end"]]
        ]
        assert claims_of(reply, client)["content_sha256"] == hashlib.sha256(content).hexdigest()
    assert "'notes.txt' of the file is not read" in upload(client, "a.eml", files["a.eml"]).json()["verdict"]


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.pdf", b"%PDF-1.4 nothing more", "damaged"),
        ("a.txt.gz", gzip.compress(b"Words", mtime=0), "compressed"),
        ("a.csv", b"text\nOne\nTwo", "table"),
        ("a.png", b"\x89PNG", "picture"),
        ("a.txt", bytes(range(32)) * 9, "binary file, not plain text."),
        ("a.txt", "Съешь ещё этих мягких булок".encode("cp1251"), "as UTF-8"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_file_that_cannot_be_read_gets_its_cause_and_no_verdict(service, name, content, cause):
    response = upload(service(), name, content)
    assert (response.status_code, list(response.json())) == (422, ["detail"])
    assert cause in response.text
    assert "--" not in response.text
