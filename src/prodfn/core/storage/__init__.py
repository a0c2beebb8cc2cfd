"""The versioned formats of pickles and saved files."""
