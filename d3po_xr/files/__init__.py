"""Everything by which data comes in. Each reader yields the same plain Dataset."""

from .aligning import align
from .events import is_event_list, read_events
from .footprints import region_mask
from .reading import read

__all__ = ["align", "is_event_list", "read", "read_events", "region_mask"]
