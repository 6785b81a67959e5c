from pathlib import Path

import pytest

from hf_watermark import Watermark
from tests.helpers import KEY, MARKUP, words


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
