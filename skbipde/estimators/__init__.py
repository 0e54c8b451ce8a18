"""The scikit-learn face: check the input, describe the problem, and hand it to `inference`."""
