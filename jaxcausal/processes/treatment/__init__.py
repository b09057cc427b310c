"""The chance of each treatment: its builders, its traced models and its checks."""
