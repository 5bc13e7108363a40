"""`grbnet trigger`: the flight trigger on users' files."""
