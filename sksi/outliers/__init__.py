"""Steps that drop rows while fitting."""
