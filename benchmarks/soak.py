"""Four clients send 200 scans to one server on loopback. Linux only: it reads /proc.

Every tenth scan is a faulty one. Exits 1 if an image is wrong, or if memory or descriptors grow.
"""

import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from mrdio import Header, InputError, Readouts
from spinline import reconstruct

CLIENTS, ROUNDS, SCANS_A_ROUND = 4, 5, 40
SIDE, COILS = 128, 8
HEADER = Header.build({"encoding": {"encodedSpace": {"matrixSize": {"x": SIDE, "y": SIDE}}}})


def scan(number: int, url: str) -> None:
    """Each scan has an object of its own, so images that changed places would show."""
    coils = np.random.default_rng(number).random((COILS, SIDE, SIDE))
    axes = (1, 2)
    kspace = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(coils, axes), norm="ortho"), axes)
    readouts = Readouts.build(kspace.swapaxes(0, 1))
    readouts.heads["idx"]["kspace_encode_step_1"] = np.arange(SIDE)
    is_faulty = number % 20 in (8, 19)
    if is_faulty:
        readouts.data[SIDE // 2] = np.nan
    try:
        batches = (readouts[at : at + 16] for at in range(0, SIDE, 16))
        image = reconstruct([HEADER, *batches], server=url).volume("magnitude")
    except InputError as error:
        if not (is_faulty and "NaN" in str(error)):
            raise
    else:
        np.testing.assert_allclose(image[0], np.linalg.norm(coils, axis=0), rtol=1e-3)


def usage(pid: int) -> tuple[float, int, int]:
    """Return resident MB, descriptors and threads."""
    process = Path(f"/proc/{pid}")
    status = dict(line.split(":", 1) for line in (process / "status").read_text().splitlines())
    megabytes = int(status["VmRSS"].split()[0]) / 1024
    return megabytes, len(list((process / "fd").iterdir())), int(status["Threads"])


def children(pid: int) -> list[int]:
    listing = subprocess.run(["ps", "-o", "pid=", "--ppid", str(pid)], capture_output=True)
    return [*map(int, listing.stdout.split())]


def soak(pid: int, urls: list[str]) -> bool:
    print("scans  server MB  descriptors  threads  workers  largest worker MB  its descriptors")
    rows = []
    with ThreadPoolExecutor(CLIENTS) as clients:
        for end in range(SCANS_A_ROUND, ROUNDS * SCANS_A_ROUND + 1, SCANS_A_ROUND):
            numbers = range(end - SCANS_A_ROUND, end)
            list(clients.map(scan, numbers, [urls[number % 2] for number in numbers]))
            time.sleep(2)  # For the last connections to close.
            workers = [*map(usage, children(pid))]
            rows.append((*usage(pid), len(workers), *np.max(workers, axis=0)[:2]))
            print("{:5} {:10.0f} {:12} {:8} {:8} {:18.0f} {:16.0f}".format(end, *rows[-1]))
    # The first round fills the pool of workers and the allocator's arenas.
    return bool(np.all(rows[-1] <= np.max(rows[:2], axis=0) * [1.15, 1, 1, 1, 1.15, 1]))


def main() -> None:
    with tempfile.TemporaryDirectory() as spool:
        options = ["--zmq", "tcp://127.0.0.1:0", "--mrd-port", "0", "--no-console"]
        command = [sys.executable, "-m", "spinline", "serve", *options, "--spool", spool]
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as server:
            try:
                assert server.stdout
                words = server.stdout.readline().decode().split()
                is_flat = soak(server.pid, [word for word in words if "://" in word])
            finally:
                server.terminate()
    sys.exit(0 if is_flat else "Memory, descriptors or threads have grown.")


if __name__ == "__main__":
    main()
