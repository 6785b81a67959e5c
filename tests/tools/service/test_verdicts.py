import gzip
import hashlib
import zipfile
from pathlib import Path

import pytest
from scipy import stats

from hf_watermark import Detector, Keyring, Watermark
from hf_watermark.detection.key_set import KeySet
from tests import documents, streams
from tests.helpers import FIXTURES, KEY, parse_jsonl, words, write_jsonl
from tests.tools.service.helpers import EXPERT, TOKEN, ask, claims_of, upload


def test_a_passage_is_flagged_where_the_whole_text_is_not(service, tokenizer):
    before, passage = words(tokenizer, 30_000), words(tokenizer, 40, Watermark(KEY), seed=1)
    assert not Detector(Watermark(KEY), tokenizer).detect(before + passage).is_watermarked
    reply = ask(service(), before + passage).json()
    assert reply["verdict"].startswith("Watermark found. A passage stands out")
    assert [abs(span["start"] - len(before)) < 60 for span in reply["spans"]] == [True]


def test_a_mark_with_adaptive_contexts_is_found(service, tokenizer):
    watermark = Watermark(KEY, context_width="adaptive")
    client = service(detector=Detector(watermark, tokenizer))
    replies = [ask(client, words(tokenizer, 60, mark)).json() for mark in (watermark, Watermark(KEY))]
    assert [reply["is_watermarked"] for reply in replies] == [True, False]


def test_a_keyring_names_each_passages_key(service, tokenizer):
    marks = {"new": Watermark(KEY), "old": Watermark(KEY + "2", "inverse"), "idle": Watermark(KEY + "3")}
    ring = Keyring({name: Detector(mark, tokenizer) for name, mark in marks.items()}, alpha=0.001)
    text = words(tokenizer, 90, marks["old"]) + words(tokenizer, 300, seed=1) + words(tokenizer, 200, marks["new"], 2)
    client = service(detector=ring)
    reply = ask(client, text).json()
    assert [(s["name"], s["start"], s["end"]) for s in reply["spans"]] == [
        (s.name, s.start, s.end) for s in ring.locate(text)
    ]
    assert ([span["name"] for span in reply["spans"]], reply["name"]) == (["old", "new"], "new")
    assert ask(client, words(tokenizer, 90)).json()["name"] is None


def test_the_detectors_identity_follows_its_key_and_settings(service, tokenizer, monkeypatch):
    def identity(key, **settings):
        return KeySet.digest(Detector(Watermark(key), tokenizer, **settings).__wrapped__)

    client = service()
    served = claims_of(ask(client, "Words").json(), client)["detector"]
    assert identity(KEY) == served
    assert served not in (identity(KEY + "2"), identity(KEY, repair=False))
    monkeypatch.setattr("hf_watermark.detection.key_set.DETECTION_VERSION", 99)
    assert identity(KEY) != served


def test_a_saved_stream_is_joined_whether_it_is_uploaded_or_pasted(service, marked):
    client, events = service(), streams.as_events(streams.responses(marked))
    assert upload(client, "answer.txt", events.encode()).json()["extracted_text"] == marked
    assert upload(client, "answer.txt", b'data: {"token": "a"}\n\n' * 30).text.count("protocol") == 1
    assert client.post("/v1/detect", json={"text": streams.as_events(streams.gemini(marked))}).json()["is_watermarked"]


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


def test_attachments_and_archives_are_read_and_what_is_not_is_named(service, tokenizer, marked):
    client, clean = service([TOKEN], public=True), words(tokenizer, 60)
    inside = {"a.txt": clean, "b.docx": documents.docx(marked), "c.csv": "text\nOne", "d.pdf": b"%PDF-1.4 nothing"}
    mail = documents.mail(clean, attached={"work.zip": documents.zipped(inside), "photo.png": b"\x89PNG"})
    reply = upload(client, "a.eml", mail, **EXPERT).json()
    parts = {part["name"]: part for part in reply["parts"]}
    assert list(parts) == ["a.eml", "work.zip/a.txt", "work.zip/b.docx"]
    assert [part["is_watermarked"] for part in parts.values()] == [False, False, True]
    (span,) = reply["spans"]
    assert parts["work.zip/b.docx"]["start"] <= span["start"] < span["end"] <= parts["work.zip/b.docx"]["end"]
    assert marked[40:-40] in reply["extracted_text"][span["start"] : span["end"]]
    for name, note in zip(("c.csv' is not read", "d.pdf' is not read", "'photo.png'"), reply["notes"], strict=True):
        assert name in note and note in reply["verdict"] and "--" not in note
    # Which of many files is marked would be many verdicts for the price of one request.
    public = upload(client, "a.eml", mail)
    assert public.json()["is_watermarked"] and "b.docx" not in public.text + str(claims_of(public.json(), client))

    only_attached = documents.mail("", attached={"a.txt": marked.encode()})
    mailbox = documents.mailbox(mail, only_attached)
    for name, content in {"a.eml": only_attached, "a.mbox": mailbox, "a.gz": gzip.compress(marked.encode())}.items():
        assert upload(client, name, content).json()["is_watermarked"]


@pytest.mark.full
def test_the_files_of_an_archive_share_alpha(service, tokenizer):
    detector = Detector(Watermark(KEY), tokenizer, alpha=0.2)
    client, texts = service(detector=detector), [words(tokenizer, 40, seed=seed) for seed in range(600)]
    groups = [texts[start : start + 10] for start in range(0, len(texts), 10)]
    archives = (documents.zipped({f"{n}.txt": text for n, text in enumerate(group)}) for group in groups)
    replies = [upload(client, "a.zip", archive).json() for archive in archives]
    assert stats.binomtest(sum(reply["is_watermarked"] for reply in replies), 60, 0.2, "greater").pvalue > 0.01
    least = min(result.p_value for result in detector.detect(groups[0]))
    assert replies[0]["p_value"] == pytest.approx(min(10 * least / 0.9, 1))


@pytest.mark.parametrize(
    ("files", "status", "cause"),
    [
        ({"a.txt": "a" * 500_000}, 422, "unpacks to more than the limit of 400,000 bytes"),
        ({"a.txt": "a" * 3000, "b.txt": "b" * 3000}, 413, "5,000 characters"),
        ({f"{number}.txt": "a" for number in range(257)}, 413, "256 files"),
        ({"a.png": b"\x89PNG", "b.png": b"\x89PNG"}, 422, "a.png: "),
    ],
    ids=["bytes", "characters", "files", "unread"],
)
def test_an_archive_is_held_to_the_limits(service, files, status, cause):
    response = upload(service(max_bytes=100_000, max_characters=5000), "a.zip", documents.zipped(files))
    assert (response.status_code, cause in response.text) == (status, True)


def test_a_large_member_is_not_written_to_disk(service, monkeypatch):
    monkeypatch.setattr("hf_watermark.tools.readers.reading._IN_MEMORY", 10)
    monkeypatch.setattr("tempfile.TemporaryDirectory", None)
    text = "More than ten bytes."
    assert upload(service(), "a.zip", documents.zipped({"a.txt": text})).json()["extracted_text"] == text


@pytest.mark.parametrize("name", ["office.odt", "office.doc", "office.rtf", "pandoc.pptx", "pandoc.epub", "pandoc.tex"])
def test_office_files_are_read(service, name):
    reply = upload(service(), name, (FIXTURES / "documents" / name).read_bytes()).json()
    assert reply["extracted_text"].startswith("In the realm of linguistic diversity")


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.pdf", b"%PDF-1.4 nothing more", "damaged"),
        ("a.zip", documents.zipped({zipfile.ZipInfo(".a.txt"): "Words"}), "only hidden"),
        ("a.txt.gz", gzip.compress(b"Words" * 99, mtime=0)[:-9], "cut short"),
        ("a.csv", b"text\nOne\nTwo", "table"),
        ("a.png", b"\x89PNG", "picture"),
        ("a.txt", bytes(range(32)) * 9, "binary file, not plain text."),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_file_that_cannot_be_read_gets_its_cause_and_no_verdict(service, name, content, cause):
    response = upload(service(), name, content)
    assert (response.status_code, list(response.json())) == (422, ["detail"])
    assert cause in response.text
    assert "--" not in response.text


@pytest.mark.parametrize("size", [1, 3])
@pytest.mark.full
def test_the_service_the_command_and_analyze_agree_near_the_threshold(service, cli, model_folder, tokenizer, size):
    for number in range(size):
        Path(str(number)).write_text(KEY + "!" * number)
    detectors = {str(number): Detector(Watermark(KEY + "!" * number), tokenizer) for number in range(size)}
    checker = Keyring(detectors) if size > 1 else detectors["0"]
    texts = [words(tokenizer, n % 3 * 40, seed=n) + words(tokenizer, 8 + n // 3, Watermark(KEY), n) for n in range(45)]
    texts += [text.replace(" ", "\u200b ", 5) + " it’s" for text in texts[::5]]
    options = [f"--key-file={name}" for name in detectors]
    write_jsonl("a.jsonl", ({"text": text} for text in texts))
    rows = parse_jsonl(cli("detect", "--tokenizer", model_folder, *options, "a.jsonl", "--combined", "--json")[1])
    client, analyses = service(detector=checker), checker.analyze(texts)
    assert 10 < sum(one.is_watermarked for one in analyses) < len(texts) - 10
    for text, row, analysis in zip(texts, rows, analyses, strict=True):
        reply = ask(client, text).json()
        for found, spans in ((row, row["passages"]), (reply, reply["spans"])):
            assert (found["is_watermarked"], found.get("name")) == (analysis.is_watermarked, analysis.name)
            assert found["log_p_value"] == pytest.approx(analysis.log_p_value, abs=1e-9)
            assert [(span["start"], span["end"]) for span in spans] == [(one.start, one.end) for one in analysis.spans]
