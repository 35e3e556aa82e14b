"""Absolute risks from a fit, by quadrature, with errors by the delta method. Private."""
