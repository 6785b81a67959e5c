from pathlib import Path

import pytest

from hf_watermark import Detector, Watermark
from tests import documents
from tests.browsing import accessibility_faults, is_in_view, printed_sheets, printing, scrolls_sideways, shown, styles
from tests.helpers import KEY, MARKUP, words, write_jsonl

NO_COLOUR = "rgba(0, 0, 0, 0)"


@pytest.fixture
def report(cli, browser, model_folder):
    """Report on a text, and return a function from a CSS selector to the text of its elements."""

    def open_page(command, text, *options):
        Path("<b>name.txt").write_text(text)
        status, _, err = cli(
            command, "--tokenizer", model_folder, "<b>name.txt", "--html", "page.html", "--overwrite", *options
        )
        assert status == 0, err
        browser.get(Path("page.html").resolve().as_uri())
        script = "return [...document.querySelectorAll(arguments[0])].map(element => element.textContent)"
        return lambda selector: browser.execute_script(script, selector)

    return open_page


@pytest.mark.parametrize("command", ["detect", "locate"])
def test_the_page_shows_the_passage_and_keeps_markup_as_text(report, browser, tokenizer, command):
    passage = words(tokenizer, 100, Watermark(KEY), seed=1)
    text = MARKUP + words(tokenizer, 150) + passage + words(tokenizer, 50, seed=2)
    select = report(command, text)
    assert select(".verdict strong") == ["Watermark found"]
    assert select(".text") == [text]
    assert select("h2") == ["<b>name.txt"]
    assert (browser.title, select("script, img, b, link")) == ("Watermark report", [])
    assert passage[40:-40] in "".join(select(".text .passage"))
    assert len("".join(select(".text .s3"))) > len(passage) / 2
    assert len(select(".text span")) < 30
    assert len(select("svg polyline")) == 1
    assert KEY not in browser.page_source


@pytest.mark.parametrize(
    ("length", "verdict"), [(0, "Too short to say"), (9, "Too short to say"), (90, "No watermark found")]
)
def test_too_short_is_told_from_no_mark(report, tokenizer, length, verdict):
    select = report("detect", words(tokenizer, length))
    assert select(".verdict strong") == [verdict]
    assert "does not mean that a person wrote" in select("body")[0]


def test_the_page_says_what_was_undone(report, tokenizer):
    text = words(tokenizer, 60, Watermark(KEY)).replace(" ", " \u200b")
    select = report("detect", text)
    assert (select(".verdict strong"), select(".text")) == (["Watermark found"], [text])
    assert "hidden characters" in select(".undone")[0]


def test_shading_each_token_comes_with_a_warning(report, tokenizer):
    select = report("detect", words(tokenizer, 60, Watermark(KEY)), "--shade-tokens")
    assert len(select(".text span")) > 50
    assert "forger" in select(".warning")[0]


@pytest.fixture
def essays(cli, model_folder, tokenizer):
    """The address of a report on a class's essays, with one of each outcome."""
    Path("essays").mkdir()
    texts = {f"clean {number:02}.txt": words(tokenizer, 400, seed=number) for number in range(25)}
    texts["marked.txt"] = words(tokenizer, 200, Watermark(KEY))
    texts["pasted.txt"] = words(tokenizer, 9000, seed=50) + words(tokenizer, 25, Watermark(KEY), seed=1)
    texts["brief.txt"] = "Too few words."
    for name, text in texts.items():
        Path("essays", name).write_text(text)
    Path("essays/<i>scan.pdf").write_bytes(b"%PDF-1.4 nothing more")
    Path("essays/mail.eml").write_bytes(documents.mail(words(tokenizer, 99, seed=60), attached={"a.png": b"\x89PNG"}))
    assert cli("detect", "--tokenizer", model_folder, "essays", "--html", "page.html")[0] == 1
    return Path("page.html").resolve().as_uri()


def test_a_class_opens_with_an_overview_that_leads_to_each_find_and_back(essays, screen):
    screen.get(essays)
    assert shown(screen, "#counts li") == ["2 found", "26 not found", "1 too short", "1 not read"]
    assert is_in_view(screen, "#counts") and not scrolls_sideways(screen)
    names, notes = shown(screen, "tbody th"), shown(screen, "td:last-child:not(:empty)")
    assert names[:4] == [f"essays/{name}" for name in ("marked.txt", "pasted.txt", "<i>scan.pdf", "brief.txt")]
    assert shown(screen, ".outcome") == ["found", "found", "not read", "too short", *["not found"] * 26]
    assert "damaged" in notes[2] and "'a.png' is not read" in notes[3]
    assert shown(screen, ".verdict strong") == ["Watermark found"] * 2
    assert ["A passage stands out" in verdict for verdict in shown(screen, ".verdict")] == [False, True]
    assert len(shown(screen, ".text")) == len(shown(screen, ".edges")) == 2

    screen.find_element("link text", "essays/pasted.txt").click()
    assert is_in_view(screen, "#text-2 .verdict")
    screen.find_element("css selector", "#text-2 .back a").click()
    assert is_in_view(screen, "#row-2")
    screen.find_element("link text", "essays/mail.eml").click()
    screen.find_element("css selector", ":target summary").click()
    assert "'a.png' is not read" in shown(screen, ":target .read")[0]

    # A chart that is scaled down as a picture would take its labels with it.
    assert min(float(size[:-2]) for size in styles(screen, "figcaption, .axis span", "fontSize")) >= 14
    assert screen.find_element("tag name", "svg").size["height"] >= 140
    screen.find_element("id", "shade-1").click()
    assert accessibility_faults(screen) == {}


def test_only_finds_are_coloured_until_the_switch_is_on_and_print_keeps_colours_and_notes(essays, browser):
    browser.get(essays)
    whole, passage, *clean = styles(browser, ".verdict", "borderLeftColor")
    assert whole == passage and whole not in clean
    by_chance = "details .text :is(.s1, .s2, .s3)"
    assert set(styles(browser, by_chance, "backgroundColor")) == {NO_COLOUR}
    assert NO_COLOUR not in styles(browser, ".passage", "backgroundColor")

    with printing(browser):
        assert set(styles(browser, ".verdict, .outcome, .passage, .warning", "printColorAdjust")) == {"exact"}
    printed = " ".join(printed_sheets(browser))
    for words_ in ("'a.png' is not read", "damaged", "edges are approximate", "does not mean that a person wrote"):
        assert words_ in printed

    browser.execute_script("document.querySelectorAll('.switch').forEach(element => element.click())")
    assert NO_COLOUR not in styles(browser, by_chance, "backgroundColor")


def test_thousands_of_inputs_are_all_counted_and_the_page_says_what_it_leaves_out(
    cli, model_folder, tokenizer, browser
):
    clean, marked = words(tokenizer, 40), words(tokenizer, 40, Watermark(KEY))
    write_jsonl("a.jsonl", ({"text": text} for text in [clean] * 5010 + [marked] * 310))
    assert cli("detect", "--tokenizer", model_folder, "a.jsonl", "-o", "out.jsonl", "--html", "page.html")[0] == 0
    browser.get(Path("page.html").resolve().as_uri())
    assert shown(browser, "#counts strong") == ["310", "5,010", "0", "0"]
    assert shown(browser, ".outcome") == ["found"] * 310 + ["not found"] * 5000
    assert len(shown(browser, "tbody a")) == len(shown(browser, "section")) == 600
    left_out = " ".join(shown(browser, "#left-out")[0].split())
    assert "the last 10 rows of “not found”" in left_out and "10 flagged and 4,700 other rows" in left_out
    assert "share wording" in shown(browser, ".remark")[0]
    assert Path("page.html").stat().st_size < 3 * 2**20


def test_the_chart_ends_above_its_threshold_only_for_a_flagged_text(report, browser, tokenizer):
    # Each repair costs a share of alpha, so the line of a damaged text passes alpha sooner than its verdict does.
    text = words(tokenizer, 20, Watermark(KEY)).replace(" ", " \u200b", 1) + " it’s"
    p = Detector(Watermark(KEY), tokenizer).detect(text).p_value
    for alpha, is_flagged in ((0.99 * p, False), (1.01 * p, True)):
        report("detect", text, "--alpha", alpha, "--no-combined")
        end = browser.execute_script("return [...document.querySelector('polyline').points].at(-1).y")
        threshold = browser.execute_script("return document.querySelector('path').getBBox().y")
        assert (end <= threshold) == is_flagged


def test_a_report_of_only_unread_files_gives_no_verdict(cli, model_folder):
    Path("a.pdf").write_bytes(b"%PDF-1.4 nothing more")
    assert cli("detect", "--tokenizer", model_folder, "a.pdf", "--html", "page.html")[0] == 1
    page = Path("page.html").read_text()
    assert "<strong>1</strong> not read" in page and "No watermark found" not in page


def test_a_text_that_could_never_reach_the_threshold_is_too_short(cli, model_folder, tokenizer):
    Path("a.txt").write_text(words(tokenizer, 35))
    options = ["--tokenizer", model_folder, "a.txt", "--rule", "indicator", "--alpha", 1e-9]
    assert "Too short to say" in cli("detect", *options, "--html", "page.html")[1]
    assert "<strong>1</strong> too short" in Path("page.html").read_text()
