"""When each row was observed: the time index, the inference of its step, and calendars."""
