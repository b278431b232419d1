"""Fast and consistent geometry underneath geoopt's manifolds."""
