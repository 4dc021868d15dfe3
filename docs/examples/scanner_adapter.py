"""A spectrometer's end of the scanner protocol. Replace `measure` with calls to your hardware.

python scanner_adapter.py tcp://127.0.0.1:9010
spinline scan relaxometry --scanner tcp://127.0.0.1:9010
"""

import json
import math
import random
import sys

import ismrmrd
import zmq

COUNTERS = {
    "tau1_index": "set",
    "tau2_index": "contrast",
    "bin": "phase",
    "ky": "kspace_encode_step_1",
    "kz": "kspace_encode_step_2",
}


def measure(protocol, shot, samples):
    """Play one shot and return each echo's samples. Here: a blob with T1 800 ms and T2 60 ms."""
    lines = protocol["geometry"]["matrix"][1]
    echoes = []
    for first, second, ky in zip(shot["tau1_index"], shot["tau2_index"], shot["ky"], strict=True):
        ti, te = protocol["tau1"]["values"][first], protocol["tau2"]["values"][second]
        height = (1 - 2 * math.exp(-ti / 800)) * math.exp(-te / 60)
        radii = (math.hypot(kx - samples // 2, ky - lines // 2) for kx in range(samples))
        echoes.append([height * math.exp(-(radius**2) / 4) + noise() for radius in radii])
    return echoes


def noise():
    return complex(random.gauss(0, 1e-4), random.gauss(0, 1e-4))


def acquisition(setup, samples):
    made = ismrmrd.Acquisition()
    made.resize(len(samples), active_channels=1)
    made.data[0] = samples
    made.center_sample = len(samples) // 2
    for name in ("position", "read_dir", "phase_dir", "slice_dir"):
        getattr(made, name)[:] = setup[name]
    return made


def play(setup, order):
    """Yield the acquisitions of a block."""
    geometry = setup["protocol"]["geometry"]
    length = geometry["matrix"][0] * geometry["readout_oversampling"]
    for _ in range(order.get("count", 0)):
        made = acquisition(setup, [noise() for _ in range(length)])
        made.set_flag(ismrmrd.ACQ_IS_NOISE_MEASUREMENT)
        yield made
    for shot in order.get("shots", []):
        for echo, samples in enumerate(measure(setup["protocol"], shot, length)):
            made = acquisition(setup, samples)
            for index, counter in COUNTERS.items():
                setattr(made.idx, counter, shot[index][echo])
            yield made


def replies(setup, order):
    """Yield each reply to a message: its JSON object, then any MRD bytes."""
    if order["type"] == "hello":
        about = {"name": "example", "simulated": True, "kinds": ["relaxometry"], "max_blocks": 2}
        yield [{"type": "capabilities", "version": 1, **about}]
    elif order["type"] == "setup":
        setup.update(order)
        yield [{"type": "ready"}]
    elif order["type"] in ("noise", "shots"):
        for made in play(setup, order):
            data = (1008).to_bytes(2, "little") + made.to_bytes()
            yield [{"type": "acquisitions", "block": order["block"]}, data]
        yield [{"type": "done", "block": order["block"]}]
    elif order["type"] in ("finish", "abort"):
        yield [{"type": "ended"}]
    else:
        yield [{"type": "error", "message": f"Unknown message {order['type']}."}]


def serve(url):
    socket = zmq.Context().socket(zmq.ROUTER)
    socket.sndhwm = 0  # Else a ROUTER drops messages when the sequencer is slow to read.
    socket.bind(url)
    print(socket.getsockopt_string(zmq.LAST_ENDPOINT), flush=True)
    setup = {}
    while True:
        peer, frame = socket.recv_multipart()
        for reply, *data in replies(setup, json.loads(frame)):
            socket.send_multipart([peer, json.dumps(reply).encode(), *data])


if __name__ == "__main__":
    serve(sys.argv[1])
