"""What a user states: the mesh, the transport, the time, the readings and the penalty."""
