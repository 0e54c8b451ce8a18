"""What the user states: grids, boundaries and bases. Plain data, with no TensorFlow."""
