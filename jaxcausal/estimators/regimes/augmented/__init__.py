"""`DoublyRobust` on Episodes, for a treatment that is chosen at entry."""
