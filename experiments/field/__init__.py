"""Real tensors with hidden entries: `complete` against its peers and published figures."""
