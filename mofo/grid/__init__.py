"""The only part of the core that knows pandapower: units, limits, power flow, sensitivities."""
