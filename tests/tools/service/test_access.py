import re

import pytest

from hf_watermark.tools.service.access import RateLimit, Refusal, read_tokens
from tests.helpers import KEY
from tests.tools.service.helpers import EXPERT, TOKEN, ask, claims_of

FIGURES = {"entry", "p_value", "log_p_value", "num_scored_tokens", "spans", "repairs", "name"}
CLAIMS = {
    "too_short",
    "notes",
    "provider",
    "revoked",
    "version",
    "iss",
    "iat",
    "detector",
    "alpha",
    "content",
    "content_sha256",
    "is_watermarked",
}


def test_the_public_gets_the_verdict_alone_and_experts_the_figures(service, marked):
    client = service([TOKEN], public=True)
    public, expert = ask(client, marked).json(), ask(client, marked, **EXPERT).json()
    later = ["too_short", "notes", "provider", "warning"]
    assert list(public) == ["is_watermarked", "verdict", "receipt", "revoked", *later]
    assert set(expert) == {*public, *FIGURES, "extracted_text", "parts"}
    assert (set(claims_of(public, client)), set(claims_of(expert, client))) == (CLAIMS, CLAIMS | FIGURES)
    assert public["is_watermarked"] is expert["is_watermarked"] is True
    for text in (marked, marked[::-1], "Short."):
        assert not re.search(r"\d", ask(client, text).json()["verdict"])


def test_without_public_a_token_is_needed(service):
    client = service([TOKEN])
    for given in ("", "Bearer", f"Bearer {TOKEN}x", f"Basic {TOKEN}", TOKEN, f"Bearer {KEY}", "Bearer é".encode()):
        assert ask(client, "Words", Authorization=given).status_code == 401
    assert ask(client, "Words").headers["www-authenticate"] == "Bearer"
    assert ask(client, "Words", Authorization=f"bearer  {TOKEN}").status_code == 200
    assert [client.get(path).status_code for path in ("/", "/healthz", "/.well-known/jwks.json")] == [200] * 3


def test_metrics_are_for_experts(service, marked):
    client = service([TOKEN], public=True)
    ask(client, marked)
    assert client.get("/metrics").status_code == 401
    metrics = client.get("/metrics", headers=EXPERT).text
    assert 'hf_watermark_verdicts_total{audience="public",is_watermarked="true"} 1.0' in metrics
    assert 'hf_watermark_requests_total{status="200"} 1.0' in metrics


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"Host": "localhost:1"}, 200),
        ({"Host": "[::1]:1", "Origin": "http://[::1]:1"}, 200),
        ({"Host": "example.org", "Origin": "http://example.org", "Sec-Fetch-Site": "same-origin"}, 403),
        ({"Host": "localhost.example.org"}, 403),
        ({"Host": "127.0.0.1.example.org"}, 403),
        ({"Origin": "https://example.org"}, 403),
        ({"Origin": "http://127.0.0.1:1"}, 403),
        ({"Origin": "null"}, 403),
        ({"Sec-Fetch-Site": "same-site"}, 403),
        ({"X-Forwarded-For": "192.0.2.1"}, 403),
    ],
)
def test_a_local_service_refuses_other_sites_and_proxies(service, headers, status):
    response = ask(service(), "Words", **headers)
    assert response.status_code == status
    assert not any(name.startswith("access-control") for name in response.headers)


def test_the_rate_limit_spares_experts_and_ignores_forwarding_headers(service):
    client = service([TOKEN], public=True, rate=3)
    responses = [ask(client, "Words", **{"X-Forwarded-For": f"192.0.2.{n}"}) for n in range(4)]
    assert [response.status_code for response in responses] == [200, 200, 200, 429]
    assert 0 < int(responses[-1].headers["retry-after"]) <= 60
    assert ask(client, "Words", Authorization="Bearer guess").status_code == 429
    assert ask(client, "Words", **EXPERT).status_code == 200


def test_a_client_is_an_address_or_an_ipv6_network_and_is_let_in_again_after_a_minute():
    now = [0.0]
    limit = RateLimit(1, lambda: now[0])
    for first, same in (("192.0.2.1", "::ffff:192.0.2.1"), ("2001:db8::1", "2001:db8::2"), ("2001:db8:0:1::1",) * 2):
        limit.count(first)
        with pytest.raises(Refusal):
            limit.count(same)
    now[0] = 59.5
    with pytest.raises(Refusal, match="in 1 seconds"):
        limit.count("192.0.2.1")
    now[0] = 60.5
    limit.count("192.0.2.1")


def test_a_token_file_is_read_as_people_save_it(tmp_path):
    path = tmp_path / "tokens"
    path.write_bytes(f"# The editors\r\n {TOKEN} \r\n\r\n{TOKEN}2".encode("utf-16"))
    assert list(read_tokens(path)) == [TOKEN, f"{TOKEN}2"]
    for content, cause in ((f"{TOKEN} for Ann", "Line 1"), ("\n# none\n", "no token")):
        path.write_text(content)
        with pytest.raises(ValueError, match=cause) as error:
            read_tokens(path)
        assert TOKEN not in str(error.value)


@pytest.mark.parametrize("token", ["secret", "123456789012", "a" * 40, "password" * 4])
def test_a_token_that_can_be_guessed_is_refused(tmp_path, token):
    (path := tmp_path / "tokens").write_text(f"{TOKEN}\n{token} name=ann\n")
    with pytest.raises(ValueError, match=r"line 2 .* can be guessed") as error:
        read_tokens(path)
    assert token not in str(error.value)
