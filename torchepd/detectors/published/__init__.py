"""Each paper's method without our changes to it. `docs/methods.md` lists what a paper left open."""
