"""Small protocols and scripted scanners for the tests."""

import json
import threading
from contextlib import contextmanager

import zmq

from mrdio.codec import encode
from sequencer.link import wire
from sequencer.loading import from_table
from sequencer.simulation.system import SimulatedSystem

CAPABILITIES = {"type": "capabilities", "version": 1, "kinds": ["relaxometry"], "max_blocks": 2}
SMALL = {
    "kind": "relaxometry",
    "acceleration": 2,
    "tr": 20000,
    "tau1": {"kernel": "ir", "first": 30, "last": 4000, "count": 6, "spacing": "log"},
    "tau2": {"kernel": "t2", "first": 10, "last": 80, "count": 8},
    "geometry": {"matrix": [16, 12, 1]},
    "simulation": {"coils": 3},
}


def small(**changes):
    table = {name: value for name, value in (SMALL | changes).items() if value is not None}
    return from_table(table, folder=None)


@contextmanager
def scripted(play, **capabilities):
    """A scanner that answers each block with what `play(order)` yields."""
    router, stop = zmq.Context.instance().socket(zmq.ROUTER), threading.Event()
    port = router.bind_to_random_port("tcp://127.0.0.1")
    fixed = {"hello": CAPABILITIES | capabilities, "setup": {"type": "ready"}}

    def serve():
        while not stop.is_set():
            if router.poll(10):
                peer, frame = router.recv_multipart()
                order = json.loads(frame)
                answer = fixed.get(order["type"], {"type": "ended"})
                for reply, *data in play(order) if "block" in order else [[answer]]:
                    router.send_multipart([peer, json.dumps(reply).encode(), *data])

    thread = threading.Thread(target=serve)
    thread.start()
    try:
        yield f"tcp://127.0.0.1:{port}"
    finally:
        stop.set()
        thread.join()
        router.close(0)


def altering(protocol, change):
    system = SimulatedSystem(protocol)

    def play(order):
        readouts = change(system.play(wire.shots_from_json(order["shots"])))
        yield {"type": "acquisitions", "block": order["block"]}, encode(readouts)
        yield [{"type": "done", "block": order["block"]}]

    return play
