"""The reconstruction server, with both transports."""

from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Self

from gadgets.cluster import checked_address
from gadgets.server.binding import Gate
from gadgets.server.folder import default_spool
from gadgets.server.retention import Retention, sweeping
from gadgets.server.scans import Scans
from gadgets.server.tcp_service import TcpService
from gadgets.server.zmq_service import ZmqService
from mrdio.access import Access, secured
from mrdio.address import Address
from mrdio.errors import InputError


class Server:
    """Serves scans in the background of the calling process while its `with` block lasts.

    A port of 0 takes a free one; inside the block, `zmq_url`, `mrd_port` and `mrd_url` say which.
    `host` is where MRD over TCP listens. `chains` are folders of further chain files. The
    rest are the options of `spinline serve` with the same names.
    """

    def __init__(
        self,
        *,
        zmq_url: str = "tcp://127.0.0.1:0",
        mrd_port: int = 0,
        host: str = "127.0.0.1",
        spool: str | Path | None = None,
        chains: Sequence[str | Path] = (),
        plans: str | Path | None = None,
        cluster: str | None = None,
        spool_gb: float | None = None,
        spool_days: float | None = None,
        key: str | Path | None = None,
        trust: str | Path | Sequence[str | Path] = (),
        allow: Sequence[str] = (),
        tls_cert: str | Path | None = None,
        tls_key: str | Path | None = None,
        insecure: bool = False,
    ) -> None:
        zmq_address = Address.parse(zmq_url)
        if zmq_address.scheme != "tcp":
            raise InputError(f"{zmq_url} is not a ZeroMQ address. Write tcp://HOST:PORT.")
        self._zmq, self._keys = secured(zmq_address, Access(key, trust, insecure), listening=True)
        self._gate = Gate(
            Address("mrd", host, mrd_port),
            allow=allow,
            tls_cert=tls_cert,
            tls_key=tls_key,
            insecure=insecure,
        )
        self._retention = Retention(spool_gb, spool_days)
        own = key and str(Path(key).resolve())
        self.own_access = Access(own, own or (), insecure)  # For a client that the server starts.
        self._chains = [Path(folder).resolve() for folder in chains]
        for folder in self._chains:
            if not folder.is_dir():
                raise InputError(f"There is no folder {folder}. Give --chains a folder of chains.")
        self._plans = None if plans is None else Path(plans).resolve()
        if self._plans and not self._plans.is_dir():
            raise InputError(f"There is no folder {self._plans}. Give --plans a folder of plans.")
        self._cluster = None if cluster is None else checked_address(cluster, insecure=insecure)
        self.spool = Path(spool or default_spool()).resolve()
        self.zmq_url, self.mrd_port = zmq_url, mrd_port

    @property
    def mrd_url(self) -> str:
        return str(Address("mrd", self._gate.address.host, self.mrd_port))

    def __enter__(self) -> Self:
        with ExitStack() as parts:
            self._scans = Scans(self.spool, self._chains, self._plans, self._cluster)
            parts.callback(self._scans.close)
            zmq_service = ZmqService(self._zmq, self._keys, self._scans)
            parts.callback(zmq_service.close)
            tcp_service = TcpService(self._gate, self._scans)
            parts.callback(tcp_service.close)
            parts.enter_context(sweeping(self.spool, self._retention))
            self.zmq_url, self.mrd_port = zmq_service.url, tcp_service.port
            self._parts = parts.pop_all()
        return self

    def __exit__(self, *error: object) -> None:
        self._parts.close()

    def wait_until_warm(self) -> None:
        """Have a worker load every chain, library and kernel. Scans are taken meanwhile."""
        self._scans.workers.wait_until_warm()
