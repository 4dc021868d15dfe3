"""NMR experiments without imaging: reading them, and writing their spectra."""
