"""Read a measured or simulated field from a file."""

from skbipde.io.field import Field
from skbipde.io.reading import read_field

__all__ = ["Field", "read_field"]
