"""How do clusters differ? Random effects, integrated out by quadrature."""
