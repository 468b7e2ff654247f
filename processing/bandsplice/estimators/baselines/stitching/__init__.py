"""What the published methods share.

Each of them stitches the bands of one direction into a relative response and names its paths.
The two-way handshake then places that response in absolute delay, and one verdict says whether
to believe it.
"""
