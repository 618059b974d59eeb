"""The kinds of program, one file each."""
