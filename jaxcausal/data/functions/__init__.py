"""Users' own functions: what they read, and copies that later changes cannot reach."""
