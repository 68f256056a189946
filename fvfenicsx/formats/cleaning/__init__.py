"""From what a mesh file holds to conforming simplices with one tag each."""
