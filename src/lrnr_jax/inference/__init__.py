"""From readings and from the past to what was not seen: parameters, fields, forecasts."""
