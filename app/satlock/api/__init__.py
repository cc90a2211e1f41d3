"""The functions behind the commands, in a file for each job. `satlock` lists the public ones."""
