"""Potts model clustering (Murua, Stanberry and Stuetzle)."""
