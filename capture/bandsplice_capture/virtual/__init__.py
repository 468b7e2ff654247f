"""Virtual cards, and the air that joins them. What the air does to a frame is left to a model."""
