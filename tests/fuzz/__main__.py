"""Fuzzes one parser with atheris: `python -m tests.fuzz wire|header|table -max_total_time=60`.

Further arguments are libFuzzer's. Keep each finding in tests/mrdio/test_findings.py.
"""

import sys
import tempfile
from pathlib import Path

import atheris
import numpy as np

with atheris.instrument_imports(include=["mrdio", "gadgets"]):
    from gadgets.images import make_image
    from mrdio.channel import Kind, Packet
    from mrdio.codec import CLOSE, encode
    from mrdio.messages import Config, Text
    from mrdio.readouts import Readouts
    from tests.fuzz import targets
    from tests.scans import scan_header

HEADER = scan_header((1, 4, 4)).with_user({"tau1": "1,2", "sense.steps": 3})
READOUTS = Readouts.build(np.ones((2, 1, 2)), np.ones((2, 2, 2)))
IMAGE = make_image("T1", "ms", np.ones((1, 2, 2)), header=HEADER, head=READOUTS.heads[0])
PARAMETERS = Text('{"parameters": {"config": "mrf", "previews": true, "sense.steps": 3}}')
SEEDS = {
    "wire": [
        *(bytes(encode(each)) + CLOSE for each in (Config("a"), PARAMETERS, READOUTS, IMAGE)),
        b"".join(Packet(Kind.BATCH, bytes(16), 1, 0, 64, CLOSE).frames()),
    ],
    "header": [HEADER.xml.encode(), HEADER.xml.encode("utf-16")],
    "table": [
        b'Run 1\ntau (s),signal\n-,V\n0.5,"-1,200.25"\n1.5,3+2i\n# end\n',
        b"sep=;\r\ntau;a;b\r\n0,5;1.200,5;#N/A\r\n1,5;(2);\r\n",
        "echo time (ms)\n1e3\n2D-1\n".encode("utf-16"),
        b"1\t2\t3\n4 5 6\n",
    ],
}

with tempfile.TemporaryDirectory() as corpus:
    for number, seed in enumerate(SEEDS[sys.argv[1]]):
        Path(corpus, str(number)).write_bytes(seed)
    atheris.Setup([sys.argv[0], corpus, "-timeout=10", *sys.argv[2:]], vars(targets)[sys.argv[1]])
    atheris.Fuzz()
