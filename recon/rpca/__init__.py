"""Multispectral imaging near metal: a rank-one plus sparse model of the bins (robust PCA)."""
