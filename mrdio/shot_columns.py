"""The columns of a shot list, which the sequencer writes and a plan's reader takes back."""

# Each index of a readout, and the MRD counter that carries it.
COUNTERS = {
    "tau1_index": "set",
    "tau2_index": "contrast",
    "bin": "phase",
    "ky": "kspace_encode_step_1",
    "kz": "kspace_encode_step_2",
}
COLUMNS = ("shot", *COUNTERS)
