"""Following a run of a script to its end, and making a record of it, with notes or a refusal."""
