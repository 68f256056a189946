"""What the pictures of a model and its solutions show, gathered from all ranks."""
