"""Private. Fits by passes over all of the data: a survey, a search and refinement, or plain EM."""
