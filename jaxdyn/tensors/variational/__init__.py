"""Methods that work on one tensor at a time, against its environments: TDVP and DMRG."""
