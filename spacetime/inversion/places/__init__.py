"""Release histories at listed places."""
