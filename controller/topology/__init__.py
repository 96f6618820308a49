"""Maps of a mesh."""
