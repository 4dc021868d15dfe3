"""Addresses of servers: tcp://HOST:PORT for ZeroMQ, mrd://HOST:PORT for MRD over TCP."""

import re
from dataclasses import dataclass

from mrdio.errors import InputError

MRD_PORT = 9002
ZMQ_PORT = 9003

_URL = re.compile(r"(tcp|mrd)://(?:\[([\w:.%]+)\]|([\w.*-]+))(?::(\d{1,5}|\*))?/?", re.IGNORECASE)


@dataclass(frozen=True)
class Address:
    scheme: str
    host: str
    port: int  # 0, or * in a URL, asks for a free one.

    @classmethod
    def parse(cls, url: str) -> "Address":
        if found := _URL.fullmatch(url.strip()):
            scheme = found[1].lower()
            default = MRD_PORT if scheme == "mrd" else ZMQ_PORT
            port = int(found[4].replace("*", "0")) if found[4] else default
            if port < 1 << 16:
                return cls(scheme, found[2] or found[3], port)
        raise InputError(
            f"{url!r} is not a server's address. Write tcp://HOST:PORT for ZeroMQ, "
            "or mrd://HOST:PORT for MRD over TCP."
        )

    @property
    def is_ipv6(self) -> bool:
        return ":" in self.host

    def __str__(self) -> str:
        host = f"[{self.host}]" if self.is_ipv6 else self.host
        return f"{self.scheme}://{host}:{self.port}"
