import base64
import json
import re
from pathlib import Path

import pytest
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.support.wait import WebDriverWait

from tests import documents
from tests.helpers import MARKUP, words
from tests.service.helpers import TOKEN, ask

DROP = """
const bytes = Uint8Array.from(atob(arguments[0]), (c) => c.charCodeAt(0)), dataTransfer = new DataTransfer();
dataTransfer.items.add(new File([bytes], "essay.docx"));
document.body.dispatchEvent(new DragEvent("drop", {dataTransfer, bubbles: true, cancelable: true}));
"""


class Page:
    def __init__(self, browser, client):
        self.browser, self.url = browser, str(client.base_url)
        browser.get_log("browser")
        browser.get(self.url)

    def __getitem__(self, selector):
        shown = "[...document.querySelectorAll(arguments[0])].filter(element => element.checkVisibility())"
        return self.browser.execute_script(f"return {shown}.map(element => element.textContent)", selector)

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
def test_a_dropped_file_is_checked_on_a_phone(browser, service, marked, public):
    phone = {"width": 320, "height": 640, "deviceScaleFactor": 2, "mobile": True}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", phone)
    page = Page(browser, service(public=public))
    browser.execute_script(DROP, base64.b64encode(documents.docx("w" * 300 + marked)).decode())
    assert page.outcome() == "Watermark found"
    assert len(page["mark"]) == (0 if public else 1)
    assert "No mark does not mean that a person wrote it." in page["li strong"]
    assert browser.execute_script("return document.documentElement.scrollWidth") == 320
    browser.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})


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
    assert "Acme <i>" in page["#whose"][0] and "nothing of text from other providers" in page["#whose"][0]
    page.press(Keys.TAB)
    page.paste(marked)
    browser.find_element("id", "check").click()
    assert page.outcome() == "Watermark found"
    words_shown = browser.find_element("tag name", "main").text
    assert not re.search(r"(?i)\b(tokens?|keys?|p-value|hf-watermark)\b|α", words_shown)

    browser.execute_cdp_cmd("Emulation.setEmulatedMedia", {"media": "print"})
    printed = page["form, .downloads, #printed"]
    browser.execute_cdp_cmd("Emulation.setEmulatedMedia", {"media": ""})
    assert printed == [marked]

    (tmp_path / "receipt.jwt").write_text(ask(client, marked).json()["receipt"])
    browser.find_element("tag name", "summary").click()
    browser.find_element("id", "given").send_keys(str(tmp_path / "receipt.jwt"))
    for expected in ("valid for this text", "NOT valid"):
        browser.find_element("id", "verify").click()
        WebDriverWait(browser, 60, 0.05).until(lambda _, told=expected: told in "".join(page["#status, #problem"]))
        browser.find_element("id", "text").send_keys("changed")


def test_a_proxys_own_limit_is_put_in_words(browser, service):
    page = Page(browser, service())
    browser.execute_script("window.fetch = async () => new Response('<h1>Too large</h1>', {status: 413})")
    page.press(Keys.TAB, "Words")
    browser.find_element("id", "check").click()
    assert "too large" in page.outcome()
