"""Manifests and label formats, one module a format. `manifests` reads them, `writers` writes them.

A new format is a module like `rttm`, whose `read` adds to a `Collector` and whose `render` turns
`Labels` into text, with a line in `manifests._read_file` and one in `writers.FORMATS`.
The formats share `entries`, `text_files`, `times` and `json_rows`.
"""
