"""Label formats, one module each: how it is read, and how it is written."""
