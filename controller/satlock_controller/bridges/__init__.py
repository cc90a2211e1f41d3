"""Bridges between one device and the controller.

Each is a process of its own, so a stuck port never stalls a slot. They outlast an unplugged device
and an absent controller.
"""
