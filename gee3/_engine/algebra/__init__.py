"""Linear algebra on clusters: coordinates, layouts and inverses. It knows no model."""
