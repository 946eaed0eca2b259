"""Names for the array types that fits pass around."""

from typing import TypeVar

import jax
import numpy as np

# NumPy on the host, and JAX inside a traced function.
Array = jax.Array | np.ndarray
# For a function that returns the kind of array that it is given.
SameArray = TypeVar("SameArray", jax.Array, np.ndarray)
ByName = dict[str, np.ndarray]
