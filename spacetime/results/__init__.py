"""Results as plain data, their files, and their tracks."""
