"""One package for each command, and `common` for what several share.

In each, `command` is the public function: it checks its arguments, claims the result folder, runs
the `study`, and publishes its result with the `page`.
"""
