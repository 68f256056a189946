"""A run in time: its steps, its record, and the meshes that a tolerance asks for."""
