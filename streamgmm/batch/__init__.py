"""Private. Fits by passes over all of the data: survey, search and refine, or plain EM."""
