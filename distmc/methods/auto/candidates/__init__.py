"""The designs that `auto` chooses among, one file each."""
