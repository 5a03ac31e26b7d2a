"""An exact solve, for a source that is confined to a few vertices."""
