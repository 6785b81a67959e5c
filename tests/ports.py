"""Ports for servers that must be told theirs."""

import socket

_held = []


def reserved_port():
    """Return a port that the system has picked, and gives to nobody else while this process lives.

    Its socket stays bound and never listens. So a server that sets SO_REUSEADDR, as all of ours do, can still take it.
    """
    _held.append(holder := socket.socket())
    holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    holder.bind(("127.0.0.1", 0))
    return holder.getsockname()[1]
