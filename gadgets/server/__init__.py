"""The reconstruction server: spools each scan, and runs its chain in a worker process."""

from gadgets.server.server import Server

__all__ = ["Server"]
