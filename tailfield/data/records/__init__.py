"""Values by time and site, with their dates and calendars."""
