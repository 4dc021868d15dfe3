"""Exits with 0 if the server on the given loopback port answers an MRD close with its own."""

import socket
import sys

CLOSE = b"\x04\x00"

try:
    with socket.create_connection(("127.0.0.1", int(sys.argv[1])), timeout=5) as connection:
        connection.sendall(CLOSE)
        answer = connection.makefile("rb").read(len(CLOSE))
except OSError as error:
    sys.exit(f"The server does not answer: {error}")
sys.exit(0 if answer == CLOSE else f"The server answered {answer!r} instead of a close.")
