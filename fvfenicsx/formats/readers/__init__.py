"""One reader for each mesh format. Each gives `Contents`."""
