"""The M-step: from sufficient statistics to parameters, within the floor and the constraints."""
