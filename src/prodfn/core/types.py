"""Type aliases shared by the package."""

from collections.abc import Hashable, Iterable
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from matplotlib.axes import Axes as Axes
else:  # Matplotlib loads only when something is drawn
    Axes = Any

# An array of floats. NumPy's annotations lose the precision in most arithmetic.
Array: TypeAlias = NDArray[Any]
Indices: TypeAlias = NDArray[np.integer[Any]]
Mask: TypeAlias = NDArray[np.bool_]
Column: TypeAlias = Hashable
Columns: TypeAlias = Column | Iterable[Column]
