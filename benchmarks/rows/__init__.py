"""One comparison per function. Each first checks that both sides give the same answer."""
