"""What would the outcome have been had everyone followed the protocol?"""

from jaxcausal.errors import JaxCausalWarning

__all__ = ["JaxCausalWarning"]
