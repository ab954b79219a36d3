"""The exit statuses of a command that did not succeed."""

NO_RESULT, BAD_INPUT, INTERRUPTED = 1, 2, 130
