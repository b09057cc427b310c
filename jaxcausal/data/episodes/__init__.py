"""Start-stop rows, and one arm of them as arrays."""
