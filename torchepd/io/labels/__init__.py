"""Manifests and label formats, one module a format. `manifests` reads them, `writers` writes them.

A format's `read` gives plain `records`, and opens no audio. `tying` makes `entries` of those: it
asks `finding` for each one's audio, and the `tally` for which labels are speech.

A new format is a module like `rttm`, whose `read` yields `Record`s and whose `render` turns
`Labels` into text, with a line in `manifests._read_file` and one in `writers.FORMATS`.
The formats share `text_files`, `times` and `json_rows`.
"""
