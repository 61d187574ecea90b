"""TimePro: a selective scan over variables, with states tuned by sampling in time."""
