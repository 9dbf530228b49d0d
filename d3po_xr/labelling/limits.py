"""Size limits, checked from shapes alone so that a refusal comes before any memory is taken."""

import math
from collections.abc import Iterable

MAX_READ_VALUES = 2**28  # one array, all bands together: 16,384 x 16,384
MAX_FIT_PIXELS = 2**26  # one sky in one fit: 8,192 x 8,192
MAX_NSIDE = 2048
MAX_TABLE_BYTES = 2**32
MAX_TEXT_BYTES = 2**28


def check_size(shape: Iterable[int], what: str, limit: int = MAX_READ_VALUES) -> None:
    """Refuse an array of this shape if it holds more than `limit` values."""
    sizes = [int(size) for size in shape]
    if math.prod(sizes) > limit:
        raise ValueError(
            f"{what} is too large: {' x '.join(f'{size:,}' for size in sizes)} values, and the "
            f"size limit is {limit:,}. Select a region or a band, or use larger pixels."
        )


def check_nside(nside: int, what: str) -> None:
    """Refuse a HEALPix resolution past the limit."""
    if nside > MAX_NSIDE:
        raise ValueError(
            f"{what} is too large: nside {nside}, and the size limit is nside {MAX_NSIDE}. "
            "Use a smaller nside, or bin a patch of the sky as an image."
        )
