"""From a panel to the dynamic parameters of Xu (2008), sections 3.3 and 4."""
