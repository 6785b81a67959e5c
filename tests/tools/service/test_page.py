import base64
import json
import re
import threading
from pathlib import Path

import pytest
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.support.wait import WebDriverWait

from hf_watermark import Keyring
from hf_watermark.detection import pipeline
from tests import documents
from tests.browsing import accessibility_faults, is_in_view, printed_sheets, printing, scrolls_sideways, shown
from tests.helpers import KEY, MARKUP, words
from tests.tools.service.helpers import TOKEN, ask, upload

DROP = """
const dataTransfer = new DataTransfer();
for (const [name, content] of Object.entries(arguments[0])) {
  dataTransfer.items.add(new File([Uint8Array.from(atob(content), (c) => c.charCodeAt(0))], name));
}
document.body.dispatchEvent(new DragEvent("drop", {dataTransfer, bubbles: true, cancelable: true}));
"""


class Page:
    def __init__(self, browser, client):
        self.browser, self.url = browser, str(client.base_url)
        browser.get_log("browser")
        browser.get(self.url)

    def __getitem__(self, selector):
        return shown(self.browser, selector)

    def click(self, identifier):
        self.browser.find_element("id", identifier).click()

    def drop(self, files):
        self.browser.execute_script(DROP, {name: base64.b64encode(content).decode() for name, content in files.items()})

    def wait_for(self, words_, selector="#headline, #problem, #status"):
        WebDriverWait(self.browser, 60, 0.05).until(lambda _: words_ in "".join(self[selector]))

    def printed(self):
        """Return the words on the first sheet."""
        return printed_sheets(self.browser)[0]

    def press(self, *keys):
        ActionChains(self.browser).send_keys(*keys).perform()

    def paste(self, text):
        self.browser.execute_cdp_cmd("Input.insertText", {"text": text})

    def outcome(self):
        return WebDriverWait(self.browser, 60, 0.05).until(lambda _: "".join(self["#headline, #problem"]))


def test_an_expert_checks_a_text_by_keyboard_and_verifies_the_receipt(browser, service, tokenizer, marked, cli):
    client = service([TOKEN])
    page, text = Page(browser, client), MARKUP + "🙂" * 90 + words(tokenizer, 150) + marked + "\n"
    browser.execute_cdp_cmd("Browser.setDownloadBehavior", {"behavior": "allow", "downloadPath": str(Path.cwd())})
    page.press(Keys.TAB)
    page.paste(text)
    page.press(Keys.TAB, Keys.TAB, TOKEN, Keys.ENTER)
    assert page.outcome() == browser.switch_to.active_element.text == "Watermark found"
    assert page["#marked"] == [text]
    (passage,) = page["mark"]
    assert marked[40:-40] in passage
    assert len(passage) < len(marked) + 80
    assert (browser.title, page["main img, main b, main script"]) == ("Check a text for a watermark", [])

    page.press(Keys.TAB, Keys.ENTER, Keys.TAB, Keys.ENTER)
    WebDriverWait(browser, 60, 0.05).until(lambda _: Path("receipt.jwt").exists() and Path("text.txt").exists())
    Path("jwks.json").write_text(json.dumps(client.get("/.well-known/jwks.json").json()))
    assert cli("verify", "receipt.jwt", "text.txt", "--jwks", "jwks.json")[0] == 0

    loaded = browser.execute_script("return performance.getEntriesByType('resource').map(entry => entry.name)")
    assert {name.removeprefix(page.url) for name in loaded} == {"/service.css", "/service.js", "/v1/detect"}
    assert browser.get_log("browser") == []
    assert browser.execute_script("return localStorage.length + sessionStorage.length + document.cookie") == "0"


@pytest.mark.parametrize("public", [False, True])
def test_a_dropped_file_is_checked(screen, service, marked, public):
    page = Page(screen, service(public=public))
    assert accessibility_faults(screen) == {}
    page.drop({"essay.docx": documents.docx("w" * 300 + marked)})
    assert page.outcome() == "Watermark found"
    assert len(page["mark"]) == (0 if public else 1)
    assert "No mark does not mean that a person wrote it." in page["li strong"]
    assert is_in_view(screen, "#headline") and not scrolls_sideways(screen)
    assert accessibility_faults(screen) == {}


def test_a_verdict_goes_when_the_text_changes_and_refusals_are_shown(browser, service, marked):
    page = Page(browser, service(public=True, rate=1))
    page.press(Keys.TAB, Keys.TAB, Keys.TAB, Keys.ENTER)
    assert "Paste a text" in page.outcome()
    for text, outcome in ((marked, "Watermark found"), ("More", "The limit is 1 requests a minute")):
        browser.find_element("id", "text").click()
        page.paste(text)
        assert page["#result"] == []
        page.press(Keys.TAB, Keys.TAB, Keys.ENTER)
        assert outcome in page.outcome()


def test_the_policy_stops_markup_and_another_sites_page_gets_nothing(browser, service):
    client, other = service(), service()
    Page(browser, client)
    with pytest.raises(Exception, match="TrustedHTML"):
        browser.execute_script("document.body.innerHTML = '<b>'")
    browser.execute_cdp_cmd("Page.setBypassCSP", {"enabled": True})
    Page(browser, other)
    script = """
    const body = new FormData();
    body.append("file", new File(["Words"], "a.txt"));
    return fetch(arguments[0], {method: "POST", mode: "no-cors", body}).catch(() => 0).then(() => 0);
    """
    browser.execute_script(script, f"{client.base_url}/v1/detect")
    browser.execute_cdp_cmd("Page.setBypassCSP", {"enabled": False})
    assert 'hf_watermark_requests_total{status="403"} 1.0' in client.get("/metrics").text


def test_the_public_sees_whose_mark_it_is_prints_a_result_and_checks_its_receipt(browser, service, marked, tmp_path):
    client = service(public=True)
    page = Page(browser, client)
    assert "of Acme <i> leaves" in page["#whose"][0] and "nothing of text from other providers" in page["#whose"][0]
    page.press(Keys.TAB)
    page.paste(marked)
    browser.find_element("id", "check").click()
    assert page.outcome() == "Watermark found"
    words_shown = browser.find_element("tag name", "main").text
    assert not re.search(r"(?i)\b(tokens?|keys?|p-value|hf-watermark)\b|α", words_shown)

    assert "Acme <i>’s model" in page["#explanation"][0]
    with printing(browser):
        assert page["form, .downloads, #printed"] == [marked]

    (tmp_path / "receipt.jwt").write_text(ask(client, marked).json()["receipt"])
    browser.find_element("tag name", "summary").click()
    browser.find_element("id", "given").send_keys(str(tmp_path / "receipt.jwt"))
    for expected in ("valid for this text", "NOT valid"):
        browser.find_element("id", "verify").click()
        page.wait_for(expected)
        browser.find_element("id", "text").send_keys("changed")


def test_a_proxys_own_limit_is_put_in_words(browser, service):
    page = Page(browser, service())
    browser.execute_script("window.fetch = async () => new Response('<h1>Too large</h1>', {status: 413})")
    page.press(Keys.TAB, "Words")
    browser.find_element("id", "check").click()
    assert "too large" in page.outcome()


def test_each_error_is_in_view_beside_its_cause_with_what_to_do(screen, service, marked):
    page = Page(screen, service([TOKEN], max_characters=2000))

    def assert_shown(cause, field, advice):
        page.wait_for(cause, f"#{field} + #problem")
        assert is_in_view(screen, "#problem") and advice in page["#problem"][0]
        assert screen.switch_to.active_element == screen.find_element("css selector", "[aria-invalid]")

    page.click("check")
    assert_shown("Paste a text", "text", "first")
    page.paste(marked * 9)
    page.click("check")
    assert_shown("Enter your access token", "token", "give them out")
    page.press("wrong", Keys.ENTER)
    assert_shown("not valid", "token", "Enter it again")
    screen.switch_to.active_element.clear()
    screen.find_element("id", "token").send_keys(TOKEN, Keys.ENTER)
    assert_shown("2,000 characters", "text", "Split it")
    screen.execute_script("scrollTo(0, 9999)")
    page.drop({"a.pdf": b"%PDF-1.4 nothing more"})
    assert_shown("damaged", "file", "Choose another file")
    assert accessibility_faults(screen) == {}

    page.click("remove")
    assert (screen.find_element("id", "file").get_attribute("value"), page["#remove, .unused"]) == ("", [])
    assert screen.find_element("id", "text").get_attribute("value") == marked * 9


def test_the_page_gives_up_on_a_service_that_hangs(screen, service, monkeypatch):
    page, release, real = Page(screen, service(seconds=0.5)), threading.Event(), pipeline.analyses
    monkeypatch.setattr(pipeline, "analyses", lambda *arguments: release.wait(60) and real(*arguments))
    page.press(Keys.TAB, "Words")
    page.click("check")
    try:
        page.wait_for("no answer within 1.5 seconds, so nothing was checked. Try again", "#problem")
        assert is_in_view(screen, "#problem") and page["#status"] == [""]
    finally:
        release.set()


@pytest.mark.parametrize("way", ["dropped first", "dropped last", "dropped together", "pasted"])
def test_a_receipt_is_offered_for_checking_and_not_scored(screen, service, marked, way):
    client = service(public=True)
    page, reply, essay = Page(screen, client), ask(client, marked), {"essay.txt": marked.encode()}
    receipt = {"reply.json": reply.text.encode("utf-16")}
    if way == "dropped last":
        page.drop(essay)
        page.wait_for("Watermark found")
    if way == "pasted":
        page.click("text")
        page.paste(reply.json()["receipt"])
        page.click("check")
    else:
        page.drop(receipt | (essay if way == "dropped together" else {}))
    page.wait_for("This is a receipt")
    assert is_in_view(screen, "#status") and page["#result"] == []
    if way in ("dropped first", "pasted"):
        page.drop(essay)
    else:
        page.click("verify")
    page.wait_for("The receipt is valid")
    assert "found a watermark of Acme <i>" in page["#explanation"][0] and page[".downloads a"] == ["Print this result"]


def test_a_revoked_key_stands_out_in_a_verdict_and_on_an_earlier_receipt(
    screen, service, marked, model_folder, tmp_path
):
    (tmp_path / "a.key").write_text(KEY)
    (tmp_path / "ring.toml").write_text(f"tokenizer = '{model_folder}'\n[keys.a]\nkey_file = 'a.key'\nrevoked = true")
    receipt = ask(service(public=True), marked).json()["receipt"]
    page = Page(screen, service(public=True, detector=Keyring.from_file(tmp_path / "ring.toml")))
    page.drop({"a.txt": marked.encode()})
    assert page.outcome() == "Watermark found, but it has been revoked"
    assert is_in_view(screen, "#warning") and "anyone could have forged" in page["#warning"][0]
    assert "forged" not in page["#explanation"][0] and accessibility_faults(screen) == {}
    page.drop({"receipt.jwt": receipt.encode()})
    page.wait_for("This is a receipt")
    page.click("verify")
    page.wait_for("revoked since the receipt was issued", "#warning")
    assert is_in_view(screen, "#warning")


@pytest.mark.parametrize("public", [False, True])
def test_the_first_printed_sheet_says_who_when_what_and_what_is_not_proved(browser, service, tokenizer, marked, public):
    page = Page(browser, service(public=public))
    page.drop({"essay.eml": documents.mail(words(tokenizer, 3000) + marked)})
    assert page.outcome() == "Watermark found"
    printed = page.printed()
    for words_ in ("mark of Acme <i>", "“essay.eml”", "'photo.png' is not read", "does not say who used the model"):
        assert words_ in printed
    assert "No mark does not mean that a person wrote it" in printed
    assert re.search(r"On \d+ \w+ 20\d\d at \d\d:\d\d:\d\d \w+", printed)


def test_the_receipt_of_a_file_near_the_limit_is_verified(browser, service, tmp_path):
    client = service()
    (tmp_path / "a.eml").write_bytes(mail := documents.mail("Words", attached={"a.png": b"\x89PNG" + bytes(7_700_000)}))
    (tmp_path / "receipt.jwt").write_text(upload(client, "a.eml", mail).json()["receipt"])
    page = Page(browser, client)
    browser.find_element("tag name", "summary").click()
    for field, name in (("file", "a.eml"), ("given", "receipt.jwt")):
        browser.find_element("id", field).send_keys(str(tmp_path / name))
    page.click("verify")
    assert page.outcome() == "The receipt is valid for this file"
