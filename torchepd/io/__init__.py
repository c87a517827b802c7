"""Files: `audio` decodes them, `labels` has manifests and label formats, `archives` has shards.

`remote` fetches any of them from a URL.
"""
