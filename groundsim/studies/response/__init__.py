"""`grbnet response`: a detector's response, as files and plots."""
