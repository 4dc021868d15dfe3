"""Protocols as Pulseq sequences. Times are whole µs, gradients Hz/m, areas 1/m and RF Hz."""
