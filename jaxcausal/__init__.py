"""What would the outcome have been had everyone followed the protocol, and how wrong is that?"""

import lazy_loader

from jaxcausal.collector import collection_paused as _collection_paused

_load, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__getattr__ = _collection_paused()(_load)
__version__ = "0.5.0"
