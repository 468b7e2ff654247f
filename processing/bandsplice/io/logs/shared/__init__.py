"""What several log formats have in common: ways of framing, tone grids and radios."""
