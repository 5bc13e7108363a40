"""`grbnet decode`: what packet files hold."""
