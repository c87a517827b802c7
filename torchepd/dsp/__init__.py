"""Signal processing on padded batches. Import from the submodules; see docs/dsp.md."""
