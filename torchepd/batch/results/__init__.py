"""What is kept of it: the journal, what a resumed run takes over, and the report."""
