"""Images from samples anywhere in a plane of k-space, alone or in a temporal subspace."""
