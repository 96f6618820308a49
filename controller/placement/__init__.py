"""Where the cores go."""
