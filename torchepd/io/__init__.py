"""Files: `audio` decodes them, `labels` has manifests and label formats, `archives` has shards."""
