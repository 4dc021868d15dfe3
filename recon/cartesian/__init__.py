"""Images from k-space on a grid: parallel imaging, partial Fourier and the final matrix."""
