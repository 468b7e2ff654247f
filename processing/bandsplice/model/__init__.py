"""The data that the layers hand to each other: packets, bands, results and profiles."""
