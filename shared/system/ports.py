"""Finding a TCP port, and saying so when one cannot be had."""

import atexit
import errno
import socket
import sys

from shared.errors import TestbedError

LOOPBACK = "127.0.0.1"


def listen_error(host: str, port: int, error: OSError) -> TestbedError:
    if error.errno == errno.EADDRINUSE:
        return TestbedError(f"port {port} on {host} is in use")
    return TestbedError(f"cannot listen on {host}:{port}: {error.strerror}")


def claim_port(host: str, port: int | None = None) -> int:
    """The port, checked to be free; or any free one. It is for a server that starts later.

    On Linux it stays bound, but not listening, until this process ends. The kernel then gives it
    to no program that asks for any port, while a server that names it can still listen there.
    Other systems would refuse that server too.
    """
    holder = socket.socket()
    try:
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        holder.bind((host, port or 0))
    except OSError as error:
        holder.close()
        raise listen_error(host, port or 0, error) from None
    found: int = holder.getsockname()[1]
    if sys.platform == "linux":
        atexit.register(holder.close)
    else:
        holder.close()
    return found
