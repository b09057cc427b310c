"""The ratios and tests that a protocol names for a binary endpoint, or for a time to an event."""
