"""Training of the papers' HMMs and recognisers; `word_hmm` is one folder up."""
