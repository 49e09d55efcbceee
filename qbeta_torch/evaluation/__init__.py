"""Episodes without exploration, errors against exact values, pictures and video."""
