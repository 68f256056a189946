"""From a gathered `Picture` to an image, by Matplotlib or PyVista. Both load on first use."""
