"""What the trace of a user's function shows, and rewrites of that trace."""
