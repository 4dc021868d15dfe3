"""The scans of a server, whichever transport brings them."""

import logging
import threading
from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path

from gadgets.server.folder import mark_abandoned
from gadgets.server.scan import Scan, cannot_spool
from gadgets.server.workers import Workers
from mrdio.errors import InputError

MAX_SCANS = 32
STOPPED = "The server was stopped in mid-scan. What it received can be replayed from its spool."

_log = logging.getLogger(__name__)


class Scans:
    def __init__(
        self,
        spool: Path,
        chains: Sequence[Path],
        plans: Path | None = None,
        cluster: str | None = None,
    ) -> None:
        try:
            spool.mkdir(mode=0o700, parents=True, exist_ok=True)
            mark_abandoned(spool)
        except OSError as error:
            raise InputError(
                f"The spool {spool} cannot be used: {error.strerror}. Give --spool another folder."
            ) from error
        self._spool = spool
        self._lock = threading.Lock()
        self._active: list[Scan] = []
        self.workers = Workers(chains, plans, cluster)

    def find(self, session: bytes) -> Path | None:
        """Return the folder of a scan that began earlier, under this server or a former one."""
        return next(self._spool.glob(f"*-{session.hex()}"), None)

    def open(self, session: bytes, transport: str, folder: Path | None = None) -> Scan:
        """Begin a scan, or resume the one in `folder`; BlockingIOError if that is still held."""
        with self._lock:
            self._active = [scan for scan in self._active if scan.is_active]
            for scan in self._active:
                if scan.folder == folder and not scan.is_stopping:
                    return scan
            if len(self._active) >= MAX_SCANS:
                raise InputError(
                    f"The server is at its limit of {MAX_SCANS} scans at once. Try again later."
                )
            folder = folder or self._spool / f"{datetime.now(UTC):%Y%m%dT%H%M%SZ}-{session.hex()}"
            try:
                folder.mkdir(mode=0o700, exist_ok=True)
                scan = Scan(folder, transport, self.workers)
            except BlockingIOError:
                raise
            except OSError as error:
                raise cannot_spool(error) from error
            self._active.append(scan)
        _log.info("Receiving %s", folder)
        return scan

    def close(self) -> None:
        """Call it once the transports have stopped."""
        for scan in self._active:
            scan.stop("interrupted", STOPPED)
        for scan in self._active:
            scan.join()
        self.workers.close()
