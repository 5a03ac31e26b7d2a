"""Running a site: the inventory, updates, alerts and the placing of sensors."""
