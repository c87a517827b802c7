"""What the two hybrids are made of: front end, network and duration model."""
