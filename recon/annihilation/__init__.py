"""T2 from partial echo trains: structured low-rank recovery, then a mono-exponential fit."""
