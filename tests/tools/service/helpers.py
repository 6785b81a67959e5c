import base64
import contextlib
import socket

import jwt

TOKEN = "an-access-token-that-must-never-be-shown"
EXPERT = {"Authorization": f"Bearer {TOKEN}"}


def ask(client, text, **headers):
    return client.post("/v1/detect", json={"text": text}, headers=headers)


def upload(client, name, content, **headers):
    return client.post("/v1/detect", files={"file": (name, content)}, headers=headers)


def verify(client, receipt, content, **fields):
    body = {"receipt": receipt, "content": base64.b64encode(content).decode(), **fields}
    return client.post("/v1/verify", json=body).raise_for_status().json()


def claims_of(reply, client):
    keys = jwt.PyJWKSet.from_dict(client.get("/.well-known/jwks.json").json())
    return jwt.decode(reply["receipt"], keys[jwt.get_unverified_header(reply["receipt"])["kid"]], ["EdDSA"])


@contextlib.contextmanager
def begun(client, *headers):
    """A request of which only the head has been sent."""
    head = ["POST /v1/detect HTTP/1.1", "Host: localhost", "Content-Type: application/json", *headers, "", ""]
    with socket.create_connection(("127.0.0.1", client.base_url.port), timeout=60) as connection:
        connection.sendall("\r\n".join(head).encode())
        yield connection


@contextlib.contextmanager
def let_in(client, size, *headers):
    """The server asks for the body only once the request has a place."""
    with begun(client, f"Content-Length: {size}", "Expect: 100-continue", *headers) as connection:
        assert status_on(connection) == 100
        yield connection


def status_on(connection):
    return int(connection.recv(4096).split()[1])
