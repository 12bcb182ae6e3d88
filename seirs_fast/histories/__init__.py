"""A past, many pasts, random ones, and the starts that they imply."""
